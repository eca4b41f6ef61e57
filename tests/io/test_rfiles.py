"""R objects, written here in R's ASCII serialisation so that the tests need no R."""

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
