"""Random draws with awkward labels, in every layout and container, come back or are refused."""

import ast
import re
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pytest
import rdata
import xarray as xr

from pymc_twostage.io import read_draws
from pymc_twostage.stage_one.draws.labels import match_labels

LABELS = {
    "states": ["WA", "ID", "SD", "OR", "NA", "SE", "IN", "OK"],
    "padded": ["05001", "05003", "53001", "00007", "10003", "01001", "72001", "09110"],
    "tracts": ["101.01", "101.02", "102", "103", "9501.5", "104", "7.25", "12"],
    "long ids": [str(2**53 + k) for k in range(1, 9)],
    "codes": [str(k) for k in range(53001, 53017, 2)],
    "years": [str(k) for k in range(2010, 2018)],
    "communes": ["2A004", "01004", "2B033", "75056", "13055", "69123", "31555", "06088"],
    "places": ["Doña Ana", "King, WA", 'The "Hub"', "北京市", "Long", "Day", "Lower", "O'Hare; IL"],
    "compass": ["N", "S", "E", "W", "X", "Y", "I", "J"],
    "dates": [f"2020-02-{day}" for day in range(22, 30)],
    "depths": [f"depth_{depth}" for depth in (0.1, 0.15, 0.2, 1, 1.1, 1.15, 2.5, 10)],
    "numbered": [f"site_{k}" for k in (1, 10, 2, 3, 4, 5, 6, 7)],
    "replicates": [f"y_rep[{k}]" for k in range(1, 9)],
    "simulated": [f"pm_sim_{k}" for k in range(1, 9)],
}
VALUES = {
    "normal": lambda rng, mean: rng.normal(mean, 0.3),
    "rounded": lambda rng, mean: rng.normal(mean, 1).round(2),
    "tiny": lambda rng, mean: rng.normal(mean, 1) * 1e-9,
    "shared": lambda rng, mean: rng.normal(mean, 0.3) + rng.normal(size=(len(mean), 1)),
    "counts": lambda rng, mean: rng.poisson(mean),
    "binary": lambda rng, mean: rng.binomial(1, mean / 25),
    "rain": lambda rng, mean: rng.gamma(mean).round(1) * (rng.random(mean.shape) < 0.3),
}


def one(rng, options):
    return list(options)[rng.integers(len(options))]


def row_per_draw(rng, wide, logs):
    if logs is not None:
        wide = wide.assign(**{".log_weight": logs})
    if counter := one(rng, [None, "draw", ".draw", "iteration", "sample", "run"]):
        wide.insert(0, counter, np.arange(len(wide)) * one(rng, [1, 10]) + one(rng, [0, 1, 501]))
        wide = wide.sample(frac=1, random_state=rng) if rng.random() < 0.3 else wide
    return wide.reset_index(drop=True)


def row_per_unit(rng, wide, logs):
    pattern = one(rng, ["draw_{}", "V{}", "sim{}", "run_{}", "pm_{}", "PV{}MATH", "{}"])
    frame = wide.T.set_axis([pattern.format(s + 1) for s in range(len(wide))], axis=1)
    if "draw" in pattern:
        frame = frame[sorted(frame)]
    name = one(rng, ["fips", "site", "id", "gauge", "sample", None])
    return frame.rename_axis(name).reset_index() if name else frame


def long(rng, wide, logs):
    draw = one(rng, ["draw", ".draw", "run", "s", "imputation", "member"])
    unit, value = one(rng, ["fips", "site", "gauge", "sample"]), one(rng, ["value", "pm", "y"])
    frame = wide.rename_axis(draw).reset_index().melt(draw, var_name=unit, value_name=value)
    if logs is not None:
        frame[".log_weight"] = logs[frame[draw]]
    frame = frame.sample(frac=1, random_state=rng) if rng.random() < 0.5 else frame
    return frame[rng.permutation(frame.columns)].reset_index(drop=True)


def save_table(rng, frame, folder):
    labelled = not isinstance(frame.index, pd.RangeIndex)
    index = labelled or bool(rng.random() < 0.3)
    kind = one(
        rng,
        ["frame", "csv", "csv", "tsv", "euro", "csv.gz", "zip", "tar", "parquet", "xlsx", "rds"],
    )
    path = folder / f"draws.{kind}"
    if kind == "frame":
        return frame
    if kind == "parquet":
        frame.to_parquet(path)
    elif kind == "xlsx":
        frame.to_excel(path, index=index)
    elif kind == "rds":
        text = {name: object for name in frame if frame[name].dtype.kind not in "fi"}
        frame = frame.astype(text).set_axis(
            frame.index.astype(object) if labelled else frame.index + 1
        )
        rdata.write_rds(path, frame.set_axis(frame.columns.astype(object), axis=1))
    elif kind in ("zip", "tar"):
        frame.to_csv(plain := folder / "inner.csv", index=index)
        with zipfile.ZipFile(path, "w") if kind == "zip" else tarfile.open(path, "w:gz") as archive:
            (archive.write if kind == "zip" else archive.add)(plain, "data/inner.csv")
    else:
        sep, decimal = {"tsv": "\t.", "euro": ";,"}.get(kind, ",.")
        encoding = one(rng, ["utf-8", "utf-8-sig", "utf-16"])
        frame.to_csv(path, index=index, sep=sep, decimal=decimal, encoding=encoding)
    return path


def save_array(rng, wide, logs, folder):
    draw, kind = one(rng, ["draw", "member", "t"]), one(rng, ["array", "nc", "zarr", "npz"])
    array = xr.DataArray(
        wide.to_numpy(), dims=(draw, "site"), coords={"site": wide.columns.to_numpy(object)}
    )
    array = array.T if rng.random() < 0.5 else array
    path = folder / f"draws.{kind}"
    if kind == "npz":
        extra = {} if logs is None else {"log_weights": logs}
        np.savez(path, pm=array.values, site=wide.columns.to_numpy(str), **extra)
        return path
    data = array.to_dataset(name="pm")
    if logs is not None:
        data["log_weight"] = (draw, logs)
    if kind == "nc":
        data.to_netcdf(path, engine="h5netcdf")
    elif kind == "zarr":
        data.to_zarr(path, consolidated=False)
    return data if kind == "array" else path


def is_right(draws, wide, logs):
    if draws.shape != wide.shape:
        return False
    try:  # decimal ids under an unknown name are kept as a coordinate
        name = next((n for n in ("gauge", "sample") if n in draws.coords), draws.dims[1])
        order = match_labels(draws[name].values, wide.columns)
    except ValueError:
        return False
    weights = np.ones(1) if logs is None else np.exp(logs) / np.exp(logs).sum()
    same = np.allclose(draws.values[:, order], wide, rtol=1e-14, atol=0)  # Excel keeps 16 digits
    return same and np.allclose(draws.coords.get("weight", 1), weights)


def suggested(error):
    """Return the arguments that an error's message suggests, as a user would copy them."""
    advice = re.split(r"[Pp]ass (?=\w+=)", str(error))[-1].removesuffix(".")
    if match := re.fullmatch(r"(\w+)= one of (.*)", advice):
        return [{match[1]: name} for name in ast.literal_eval(f"[{match[2]}]")]
    ways = re.split(r" or (?=\w+=)", re.sub(r" for .*? units\)", "", advice))
    calls = [ast.parse(f"f({way})", mode="eval").body for way in ways]
    return [{k.arg: ast.literal_eval(k.value) for k in call.keywords} for call in calls]


def trial(seed, folder):
    """Say if the draws came back unasked. If not, all suggestions work, and one is right."""
    rng = np.random.default_rng(seed)
    labels = LABELS[one(rng, LABELS)][: rng.integers(3, 9)]
    mean = np.tile(rng.permutation(np.linspace(2, 20, len(labels))), (rng.integers(9, 70), 1))
    wide = pd.DataFrame(VALUES[one(rng, VALUES)](rng, mean), columns=labels)
    layout = one(rng, [row_per_draw, row_per_draw, row_per_unit, row_per_unit, long, long, None])
    logs = rng.normal(size=len(wide)) if layout != row_per_unit and rng.random() < 0.3 else None
    if layout is None:
        source = save_array(rng, wide, logs, folder)
    else:
        source = save_table(rng, layout(rng, wide.copy(), logs), folder)
    try:
        draws = read_draws(source)
    except ValueError as error:
        assert getattr(error, "offers", None), f"a dead end: {error}"
        results = [read_draws(source, **arguments) for arguments in suggested(error)]
        assert any(is_right(found, wide, logs) for found in results), error
        return False
    assert is_right(draws, wide, logs), f"misread {draws.sizes} for {wide.shape}"
    return True


@pytest.mark.parametrize(
    "seeds", [range(150), pytest.param(range(150, 4000), marks=pytest.mark.slow)]
)
def test_the_same_draws_or_a_refusal_that_leads_to_them(seeds, tmp_path_factory):
    read = []
    for seed in seeds:
        try:
            read.append(trial(seed, tmp_path_factory.mktemp("trial")))
        except (AssertionError, ValueError) as error:
            raise AssertionError(f"seed {seed}: {error}") from error
    assert np.mean(read) > 0.6  # refusing everything would pass the rest
