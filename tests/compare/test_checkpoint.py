"""A comparison resumes from its saved fits, and never from those of another request."""

import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.compile.ops import wrap_py

import pymc_twostage as ts
from pymc_twostage import _compat
from pymc_twostage.compare.checkpoint import Checkpoint
from pymc_twostage.compare.methods import Fitter

DRAWS = np.random.default_rng(0).normal([1.0, 2.0, -1.0], 0.5, (20, 3))
TINY = {"draws": 20, "tune": 20, "chains": 2, "cores": 1, "progressbar": False}


def build(y=(2.0, 3.5, -1.0), draws=DRAWS, sd=2.0, power=2, shown=2, units="abc", **options):
    with pm.Model(coords={"unit": list(units)}) as model:
        options = {"marginals": "normal", "dependence": "independent"} | options
        zeta = ts.StageOneDraws("zeta", draws, dims="unit", **options)
        slope = pm.Normal("slope", 0, sd)
        pm.Deterministic("scaled", shown * slope)
        outcome = pm.Data("outcome", np.array(y))
        pm.CustomDist("y", slope * zeta, logp=lambda y, m: -(abs(y - m) ** power), observed=outcome)
    return model


def name(directory, model, method="plug_in", plug_in=1.0, entropy=1, **kwargs):
    values = {"zeta": np.full(3, plug_in)}
    return Checkpoint(directory, model, values, entropy, kwargs)._path(method).name


@pytest.mark.both
def test_a_killed_comparison_resumes_with_its_fits_and_warnings(tmp_path, monkeypatch):
    fitted, real = [], Fitter.__call__

    def fit(self, method):
        fitted.append(method)
        if fitted == ["partial", "plug_in"]:
            raise KeyboardInterrupt
        return real(self, method)[0], [f"a word on {method}"]

    def compare():
        with pytest.warns(UserWarning, match="a word on") as caught:
            fits = ts.compare_methods(build(), methods, sample_kwargs=TINY, checkpoint=tmp_path)
        assert "partial: a word on partial" in [str(warning.message) for warning in caught]
        return fits

    monkeypatch.setattr(Fitter, "__call__", fit)
    methods = ["partial", "plug_in"]
    with pytest.raises(KeyboardInterrupt):
        ts.compare_methods(build(), methods, sample_kwargs=TINY, checkpoint=tmp_path)
    (path,) = tmp_path.iterdir()
    resumed, loaded = compare(), compare()
    assert fitted == ["partial", "plug_in", "plug_in"]
    assert type(loaded["plug_in"]) is type(resumed["plug_in"])
    for group, dataset in _compat.groups(resumed["plug_in"]).items():
        xr.testing.assert_equal(_compat.groups(loaded["plug_in"])[group], dataset)
    assert loaded["plug_in"].posterior.attrs["twostage_method"] == "plug_in"
    opened = az.from_netcdf(path).posterior["slope"]
    xr.testing.assert_equal(opened, resumed["partial"].posterior["slope"])


def test_any_change_that_matters_gets_a_file_of_its_own(tmp_path):
    model = build()
    changes = [
        {"y": (2.0, 3.5, -1.0 + 1e-13)},
        {"draws": DRAWS[::-1]},
        {"sd": 2.1},
        {"power": 1},
        {"shown": 3},
        {"units": "abd"},
        {"lower": -1e6},
        {"weights": np.linspace(1, 1.1, 20)},
        {"weights": np.linspace(1.1, 1, 20)},
    ]
    requests = [{}, {"plug_in": 2.0}, {"entropy": 2}, {"entropy": None}, {"draws": 5}]
    names = [name(tmp_path, build(**change)) for change in changes]
    names += [name(tmp_path, model, **request) for request in requests]
    assert len(set(names)) == len(names)
    assert name(tmp_path, model, "ais") == name(tmp_path, model, "ais", plug_in=2.0, cores=3)


def in_python(sign):
    @wrap_py([pt.dvector, pt.dvector], [pt.dvector])
    def logp(y, m):
        return -((y - sign * m) ** 2)

    return logp


@pytest.mark.parametrize(
    "logp",
    [
        lambda sign: lambda y, m: -((y - sign * m) ** 2),
        lambda sign: lambda y, m: -((y - m) ** 2) + sign * (m > 1e3),
        in_python,
    ],
)
def test_a_likelihood_that_only_the_logp_shows_counts_with_discrete_draws(tmp_path, logp):
    def model(sign):
        with pm.Model() as made:
            mean = pm.Normal("slope") * ts.StageOneDraws("zeta", (DRAWS.mean(axis=0) < DRAWS) * 1.0)
            pm.CustomDist("y", mean, logp=logp(sign), observed=np.array([2.0, 3.5, -1.0]))
        return made

    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        first, same, other = (name(tmp_path, model(sign)) for sign in (1, 1, -1))
    assert first == same != other


@pytest.mark.both
def test_another_process_finds_the_same_file(tmp_path):
    code = f"from {__name__} import *; print(name({str(tmp_path)!r}, build()))"
    root = Path(__file__).parents[2]
    run = subprocess.run([sys.executable, "-c", code], cwd=root, capture_output=True, text=True)
    assert run.stdout.strip() == name(tmp_path, build()), run.stderr


def test_trouble_with_the_files_is_named(tmp_path):
    model = build()
    saved = Checkpoint(tmp_path, model, {}, 1, {})
    unstorable = xr.Dataset({"slope": ("draw", np.array([{}, 1], object))})
    with pytest.warns(UserWarning, match="could not be saved"):
        saved.save("ais", (_compat.from_groups({"posterior": unstorable}), []))
    assert not list(tmp_path.iterdir())
    saved._path("ais").write_text("cut short")
    with pytest.raises(ValueError, match=r"damaged\. Delete it"):
        saved.load("ais")
    with pytest.raises(NotADirectoryError, match="must name a directory"):
        ts.compare_methods(model, checkpoint=saved._path("ais"))
