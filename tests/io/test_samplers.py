"""Stan CSV and CODA files. Element i of draw s in chain c is 1000 c + 100 s + i + 0.5."""

import numpy as np
import pytest

from pymc_twostage.io import read_draws
from pymc_twostage.stage_one.draws.labels import match_labels

N = 11
ELEMENTS = sorted(range(1, N + 1), key=str)


def expected(chains, n_draws=3):
    return [
        [1000 * c + 100 * s + i + 0.5 for i in range(1, N + 1)]
        for c in chains
        for s in range(n_draws)
    ]


def stan_csv(chain, settings="method = sample (Default)\nnum_samples = 3", warmup=0, marker=True):
    header = ["lp__", "energy__", *(f"zeta.{i}" for i in ELEMENTS), "zeta_raw.1"]
    header += [f"z.{i}.{j}" for j in (1, 2, 3) for i in (1, 2)]
    lines = ["# stan_version_major = 2", *(f"#   {s}" for s in settings.splitlines())]
    lines += [",".join(header), *[",".join(["-9"] * len(header))] * warmup]
    lines += ["# Adaptation terminated", "# " + ", ".join(["0.5"] * len(header))] * marker
    for s in range(3):
        row = [-7, 2, *(1000 * chain + 100 * s + i + 0.5 for i in ELEMENTS), 0]
        lines.append(",".join(map(str, [*row, 11, 21, 12, 22, 13, 23])))
    return "\n".join([*lines, "# ", "#  Elapsed Time: 1 seconds (Warm-up)", ""])


def test_stan_chains_are_pooled_in_order(tmp_path):
    for chain in (1, 2, 10):
        (tmp_path / f"fit_{chain}.csv").write_text(stan_csv(chain))
    assert read_draws(tmp_path / "fit_*.csv", "zeta").values.tolist() == expected([1, 2, 10])
    paths = [tmp_path / "fit_2.csv", tmp_path / "fit_1.csv"]
    assert read_draws(paths, "zeta").values.tolist() == expected([2, 1])
    z = read_draws(paths, "z", labels={"site": ["a", "b"], "year": [2010, 2011, 2012]})
    assert z.dims == ("draw", "site", "year")
    assert z.values[0].tolist() == [[11, 12, 13], [21, 22, 23]]
    with pytest.raises(ValueError, match="copy of an earlier one"):
        read_draws(paths[:1] * 2, "zeta")


@pytest.mark.parametrize(
    ("settings", "warmup", "marker"),
    [
        ("num_samples = 3\nnum_warmup = 4\nsave_warmup = 1", 4, True),
        ("num_samples = 5\nnum_warmup = 7\nsave_warmup = true\nthin = 2", 4, False),
        ("num_samples = 3\nnum_warmup = 4\nsave_warmup = false", 0, False),
        ("num_samples = 3\nnum_warmup = 4\nsave_warmup = 1\nalgorithm = fixed_param", 0, False),
        ("iter=7\nwarmup=4\nsave_warmup=1", 4, True),
        ("method = variational\niter = 10000", 1, False),
    ],
)
def test_only_posterior_rows_are_read(tmp_path, settings, warmup, marker):
    (tmp_path / "fit.csv").write_text(stan_csv(1, settings, warmup, marker))
    assert read_draws(tmp_path / "fit.csv", "zeta").values.tolist() == expected([1])


@pytest.mark.parametrize(
    ("settings", "message"),
    [("num_samples = 1000", "to write 1000 draws, but 3"), ("method = optimize", "no draws")],
)
def test_stan_refusals(tmp_path, settings, message):
    (tmp_path / "fit.csv").write_text(stan_csv(1, settings))
    with pytest.raises(ValueError, match=message):
        read_draws(tmp_path / "fit.csv", "zeta")


def test_an_index_is_never_taken_for_an_id(tmp_path):
    (tmp_path / "fit.csv").write_text(stan_csv(1))
    draws = read_draws(tmp_path / "fit.csv", "zeta", unit="county")
    with pytest.raises(ValueError, match=r"read_draws\(..., labels=ids\)"):
        match_labels(draws["county"], [1, 2, 5])  # rows left in a frame that counts from 0


def write_coda(folder, index="CODAindex.txt", chain="CODAchain{}.txt"):
    nodes = ["deviance", *(f"zeta[{i}]" for i in ELEMENTS)]
    (folder / index).write_text(
        "".join(f"{n} {3 * k + 1} {3 * k + 3}\n" for k, n in enumerate(nodes))
    )
    for c in (1, 2):
        rows = [
            f"{501 + s}  {1000 * c + 100 * s + i + 0.5}\n" for i in [0, *ELEMENTS] for s in range(3)
        ]
        (folder / chain.format(c)).write_text("".join(rows))
    return folder / index, folder / chain.format(1), folder / chain.format(2)


@pytest.mark.parametrize(
    "files",
    [("CODAindex.txt", "CODAchain{}.txt"), ("codaIndex.txt", "coda{}.txt"), ("j.ind", "j{}.out")],
)
def test_coda(tmp_path, files):
    index, first, second = write_coda(tmp_path, *files)
    np.testing.assert_array_equal(read_draws(index), expected([1, 2]))
    np.testing.assert_array_equal(read_draws([second, index, first], "zeta"), expected([2, 1]))
    np.testing.assert_array_equal(read_draws(second), expected([2]))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("503  2209.5\n", "", "CODAchain2.txt: it has 35 lines and the index lists 36"),
        ("2209.5", "NA", "CODAchain2.txt: line 36"),
        ("503  2209.5", "504  2209.5", "different iterations"),
    ],
)
def test_coda_refusals(tmp_path, old, new, message):
    index, _, second = write_coda(tmp_path)
    second.write_text(second.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        read_draws(index)
