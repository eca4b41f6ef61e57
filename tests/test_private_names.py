"""Only ``_compat`` uses the private and undocumented names of PyMC and PyTensor."""

import ast
import re
from pathlib import Path

import pymc as pm
import pytest
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.transforms import Transform
from pytensor.compile import SharedVariable

import pymc_twostage
from pymc_twostage import _compat

ROOT = Path(pymc_twostage.__file__).parent
TREES = {
    path.relative_to(ROOT).as_posix(): ast.parse(path.read_text(encoding="utf-8"))
    for path in ROOT.rglob("*.py")
    if path.relative_to(ROOT).parts[0] != "_compat"
}
#: The insides of compiled functions, of shared variables and of the call stack.
INTERNALS = {
    *("vm", "jit_fn", "maker", "fgraph", "container", "input_storage", "output_storage"),
    *("currentframe", "_getframe", "f_back", "f_code", "f_globals", "f_locals"),
}
#: Private attributes of other libraries, which a named tuple and the reader of R files use.
OF_OTHERS = {"_asdict", "_fields", "_replace", "_parse_array_values", "_parse_vector_value"}


def is_private(name):
    return re.fullmatch(r"_[A-Za-z]\w*", name) is not None


def defined(tree):
    """Yield each name that some code gives to a function, a variable or an attribute."""
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            yield getattr(node, "id", None) or getattr(node, "attr", "")


def attributes(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            yield node.attr
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "").endswith("attr"):
            yield from (arg.value for arg in node.args[1:2] if isinstance(arg, ast.Constant))


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


OURS = {name for tree in TREES.values() for name in defined(tree)} | OF_OTHERS
#: What a subclass of ours could override.
HOOKS = {
    name
    for base in (pm.NUTS, pm.Distribution, SymbolicRandomVariable, Transform, SharedVariable)
    for name in dir(base)
    if is_private(name)
}


def trespasses(tree):
    found = {
        ".".join(parts)
        for parts in imported(tree)
        if parts[0] in ("pymc", "pytensor")
        and (any(map(is_private, parts)) or parts[-1] in _compat.__all__)
    }
    used = set(attributes(tree))
    found |= used & (INTERNALS | HOOKS) | set(filter(is_private, used - OURS))
    classes = [node for node in ast.walk(tree) if isinstance(node, ast.ClassDef) and node.bases]
    return found | HOOKS & {name for node in classes for name in defined(node)}


@pytest.mark.both
def test_private_names_are_used_only_in_compat():
    assert {name: found for name, tree in TREES.items() if (found := trespasses(tree))} == {}


@pytest.mark.parametrize(
    "code",
    [
        "from pymc.logprob.abstract import _logprob",
        "from pymc.sampling.mcmc import assign_step_methods",
        "import pytensor._version",
        "pm.sampling.mcmc._iter_sample",
        "getattr(op, '_print_name')",
        "function.vm.jit_fn",
        "data.container.storage",
        "inspect.currentframe()",
        "class Step(BlockedStep):\n    _state_class = State",
    ],
)
def test_each_kind_of_use_is_noticed(code):
    assert trespasses(ast.parse(code))
