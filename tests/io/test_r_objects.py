"""R objects, written here in R's ASCII serialisation so that the tests need no R."""

import struct
import sys

import numpy as np
import pandas as pd
import pytest
import rdata

from pymc_twostage.io import read_draws

CHAINS = np.arange(24.0).reshape(2, 4, 3) + 0.5
POOLED = np.concatenate(CHAINS)
NAMES = ["zeta[1]", "zeta[2]", "mu"]
NULL = [254]


def chars(text):
    return [262153, len(text), text]


def r(value, **attributes):
    """Serialise an array of floats, integers or text, or a list of serialised objects."""
    if isinstance(value, list) and isinstance(value[0], list):
        kind, items = 19, value
    else:
        value = np.asarray(value)
        if value.ndim > 1:
            attributes = {"dim": r(value.shape), **attributes}
        kind = {"f": 14, "i": 13, "U": 16}[value.dtype.kind]
        items = [chars(x) if kind == 16 else [x] for x in value.ravel(order="F").tolist()]
    tokens = [kind + 512 * bool(attributes) + 256 * ("class_" in attributes), len(items)]
    tokens += [token for item in items for token in item]
    for name, item in attributes.items():
        tokens += [1026, 1, *chars(name.rstrip("_")), *item]
    return tokens + NULL * bool(attributes)


@pytest.fixture
def read(tmp_path):
    def read(tokens, *args, **kwargs):
        path = tmp_path / "fit.rds"
        path.write_text("".join(f"{token}\n" for token in ["A", 2, 262656, 131840, *tokens]))
        return read_draws(path, *args, **kwargs)

    return read


OBJECTS = {
    "rstan as.array": r(
        CHAINS.transpose(1, 0, 2),
        dimnames=r(
            [NULL, r(["chain:1", "chain:2"]), r(NAMES)],
            names=r(["iterations", "chains", "parameters"]),
        ),
    ),
    "rstan as.matrix": r(
        POOLED, dimnames=r([NULL, r(NAMES)], names=r(["iterations", "parameters"]))
    ),
    "rstan extract": r(
        [r(POOLED[:, :2], dimnames=r([NULL, NULL], names=r(["iterations", ""]))), r(POOLED[:, 2])],
        names=r(["zeta", "mu"]),
    ),
    "mcmc.list": r(
        [r(chain, dimnames=r([NULL, r(NAMES)]), class_=r(["mcmc"])) for chain in CHAINS],
        class_=r(["mcmc.list"]),
    ),
    "draws_list": r(
        [r([r(column) for column in chain.T], names=r(NAMES)) for chain in CHAINS],
        names=r(["1", "2"]),
        class_=r(["draws_list", "draws", "list"]),
    ),
    "row per element": r(POOLED.T, dimnames=r([r(NAMES), NULL])),
}


@pytest.mark.parametrize("name", OBJECTS)
def test_objects(read, name):
    np.testing.assert_array_equal(read(OBJECTS[name], "zeta"), POOLED[:, :2])


def test_row_names_label_the_units(read):
    draws = read(r(POOLED.T, dimnames=r([r(["05005", "05001", "05003"]), NULL])))
    np.testing.assert_array_equal(draws.sel(unit="05001"), POOLED[:, 1])


def test_workspace_with_factors(tmp_path):
    frame = pd.DataFrame(POOLED.T).add_prefix("draw_")
    frame.insert(0, "county", pd.Categorical(["c", "a", "b"]))
    other = frame.assign(draw_0=0.0)
    rdata.write_rda(tmp_path / "a.RData", {"pm": frame, "no2": other, "seed": np.array([1])})
    with pytest.raises(ValueError, match=r"'pm', 'no2'.*group="):
        read_draws(tmp_path / "a.RData")
    for arguments in ({"group": "pm"}, {"var_name": "pm"}):
        draws = read_draws(tmp_path / "a.RData", **arguments)
        np.testing.assert_array_equal(draws.sel(county=["c", "a", "b"]), POOLED)


ZETA = POOLED[:, :2]


def named(**items):
    return r(list(items.values()), names=r(list(items)))


def frame(count, **columns):
    return r(
        list(columns.values()),
        names=r(list(columns)),
        class_=r(["data.frame"]),
        **{"row.names": r(np.arange(count) + 1)},
    )


def rvar(values):
    return [19 + 512, 0, *r([[0]], draws=r(values), class_=r(["rvar"]))[3:]]


TOOLS = {
    "jagsUI": named(
        **{"sims.list": named(zeta=r(ZETA)), "mean": named(zeta=r(ZETA.mean(axis=0)))},
        samples=OBJECTS["mcmc.list"],
    ),
    "R2jags": named(BUGSoutput=named(**{"sims.list": named(zeta=r(ZETA))}), DIC=r([1.5])),
    "NIMBLE": named(
        samples=named(
            **{f"chain{k + 1}": r(c, dimnames=r([NULL, r(NAMES)])) for k, c in enumerate(CHAINS)}
        ),
        summary=r(POOLED[:2].T, dimnames=r([r(NAMES), r(["Mean", "Median"])])),
    ),
    "mcarray": named(
        zeta=r(
            CHAINS[..., :2].ravel(),
            dim=r([2, 4, 2], names=r(["", "iteration", "chain"])),
            class_=r(["mcarray"]),
        )
    ),
    "draws_rvars": named(zeta=rvar(ZETA), mu=rvar(POOLED[:, 2:])),
    "Amelia": named(
        imputations=named(
            **{f"imp{s + 1}": frame(2, id=r(["a", "b"]), zeta=r(row)) for s, row in enumerate(ZETA)}
        ),
        mu=r(POOLED),
    ),
    "list column": frame(2, variable=r(NAMES[:2]), draws=r([r(column) for column in ZETA.T])),
    "INLA": r(
        [
            named(
                hyperpar=r([0.5]),
                latent=r(row[:, None], dimnames=r([r(["zeta:1", "zeta:2", "x:1"]), NULL])),
                logdens=named(joint=r([1.5])),
            )
            for row in POOLED
        ]
    ),
    "imputations": r([frame(2, id=r(["a", "b"]), zeta=r(row)) for row in ZETA]),
}


@pytest.mark.parametrize("name", TOOLS)
def test_what_bayesian_tools_save(read, name):
    np.testing.assert_array_equal(read(TOOLS[name], "zeta"), ZETA)


def test_a_group_is_found_at_any_depth(read):
    for group in ("samples", "fit$samples", "sims.list"):
        np.testing.assert_array_equal(read(named(fit=TOOLS["jagsUI"]), "zeta", group=group), ZETA)


def test_a_fitted_model_is_not_taken_for_its_draws(read):
    model = r([frame(8, a=r(POOLED[:, 0]))], names=r(["data"]), class_=r(["brmsfit"]))
    with pytest.raises(ValueError, match="as_draws_df"):
        read(model)


@pytest.mark.parametrize(
    ("ids", "labels"),
    [
        (
            r(np.array([2**53 + 1, 53033000100]).view(float), class_=r(["integer64"])),
            [2**53 + 1, 53033000100],
        ),
        (r([18262.0, 18263.0], class_=r(["Date"])), pd.date_range("2020-01-01", periods=2)),
        (
            r([1577836800.0, 1577840400.0], class_=r(["POSIXct"]), tzone=r(["Asia/Tokyo"])),
            pd.date_range("2020-01-01 09:00", periods=2, freq="h", tz="Asia/Tokyo"),
        ),
    ],
)
def test_ids_keep_their_class(read, ids, labels):
    draws = read(frame(2, id=ids, draw_1=r(ZETA[0]), draw_2=r(ZETA[1])))
    assert list(draws.indexes["id"]) == list(labels)


def binary(tokens):
    """Return tokens in R's default serialisation."""
    parts = [
        t.encode() if isinstance(t, str) else struct.pack(">d" if isinstance(t, float) else ">i", t)
        for t in [2, 262656, 131840, *tokens]
    ]
    return b"X\n" + b"".join(parts)


#: A compiled function, a promise that is not yet kept, the base namespace and raw bytes.
CALL = [244, 0, 6, *NULL, 0, 1, *chars("f"), 2, *NULL, 243, 0, 0, *NULL]
MODEL = [19, 4, 3 + 1024, 253, *NULL, 21, 1, *r([12, 1]), 2, *CALL, 21, *r([12]), 0]
MODEL += [5, 252, *NULL, 250, 24, 3, "raw"]


def test_draws_beside_a_model(tmp_path):
    zstd = pytest.importorskip(
        "backports.zstd" if sys.version_info < (3, 14) else "compression.zstd"
    )
    path, data = tmp_path / "a.rds", binary(named(model=MODEL, zeta=r(ZETA)))
    path.write_bytes(zstd.compress(data))
    np.testing.assert_array_equal(read_draws(path), ZETA)
    for cut in (data[:-30], zstd.compress(data)[:-30]):
        path.write_bytes(cut)
        with pytest.raises(ValueError, match="cut short"):
            read_draws(path)


def test_a_sound_file_that_cannot_be_parsed_is_not_called_damaged(tmp_path):
    lazy = [238, 2, 1, *chars("vroom_dbl"), *NULL, *NULL, *NULL]
    (tmp_path / "a.rds").write_bytes(binary(named(x=lazy, zeta=r(ZETA))))
    with pytest.raises(ValueError, match=r"vroom_dbl.*saveRDS") as caught:
        read_draws(tmp_path / "a.rds")
    assert "damaged" not in str(caught.value)
