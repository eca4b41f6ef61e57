"""Imports point one way, and the numerical layers do without PyMC."""

import ast
from pathlib import Path

import pytest

import pymc_twostage

ROOT = Path(pymc_twostage.__file__).parent
LAYERS = [
    *("_compat", "stage_one", "kernels", "variable", "discrepancy", "graph", "steps", "io", "lags"),
    *(
        "posterior",
        "names",
        "melding",
        "compare",
        "prediction",
        "effects",
        "pointwise",
        "diagnostics",
        "plots",
        "study",
    ),
]


def imports(layer):
    for path in [*ROOT.glob(f"{layer}.py"), *ROOT.glob(f"{layer}/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_every_module_is_in_a_layer():
    found = {path.relative_to(ROOT).parts[0].removesuffix(".py") for path in ROOT.rglob("*.py")}
    assert found == {*LAYERS, "__init__"}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_earlier_ones(layer):
    used = {"".join(parts[1:2]) for parts in imports(layer) if parts[0] == "pymc_twostage"}
    assert used <= set(LAYERS[: LAYERS.index(layer) + 1])


@pytest.mark.parametrize("layer", ["stage_one", "kernels"])
def test_the_numerical_layers_do_without_pymc(layer):
    assert not {parts[0] for parts in imports(layer)} & {"pymc", "pytensor", "arviz"}
