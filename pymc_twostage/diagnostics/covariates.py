"""Whether a covariate predicts the exposure so well that stage one needed to see it.

Stage one shrinks each exposure toward its prior. If it never saw a covariate that predicts the
exposure, its errors are correlated with that covariate. Where the covariates explain a share R2 of
the stage-one means, and the means a share L of the exposures, the fitted effect is then
(1 - R2 / L) / (1 - R2) times the true one. The draws cannot show what stage one saw, except that
R2 > L is impossible if it saw none of the covariates.
"""

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort
from scipy import stats

from pymc_twostage.diagnostics.report import Check
from pymc_twostage.discrepancy import discrepancies
from pymc_twostage.graph.fixed import Fixed, NotFixedError
from pymc_twostage.graph.terms import is_stage_one
from pymc_twostage.graph.walk import TAKE, dependents, kind, scalar_name
from pymc_twostage.stage_one.fit import Fit

#: A smaller share of the effect is too slight to warn of, and a larger p-value may be chance.
_SLIGHT_LOSS, _CHANCE = 0.1, 1e-3
_FEWEST_UNITS = 20


def find_covariates(model: pm.Model, zeta: Variable) -> dict[str, np.ndarray]:
    """Return the data that the outcomes' coefficients multiply, with a row for each unit."""
    if zeta.ndim != 1:
        return {}
    stops = [*model.basic_RVs, *(parts.term for parts in discrepancies(model))]
    ordinary = [rv for rv in model.free_RVs if not is_stage_one(rv)]
    fixed, found = Fixed({}), {}
    for outcome in (*model.observed_RVs, *model.potentials):
        graph = outcome.owner.inputs if outcome in model.observed_RVs else [outcome]
        nodes = list(toposort(graph, blockers=stops))
        if not any(zeta in node.inputs for node in nodes):
            continue
        random, exposed = dependents(graph, stops), dependents(graph, [zeta])
        unit = _row_units(nodes, zeta, random, fixed)
        for node in nodes:
            if scalar_name(node) != "Mul" and kind(node.op) != "Dot":
                continue
            data = [v for v in node.inputs if v not in random]
            if len(data) != 1 or node.outputs[0] in exposed:
                continue
            sources = set(ancestors(node.inputs, blockers=stops))
            coefficient = next((rv.name for rv in ordinary if rv in sources), None)
            if coefficient and (columns := _by_unit(data[0], unit, zeta, fixed)) is not None:
                named = next((v.name for v in model.data_vars if v in sources), None)
                found[repr(named) if named else f"what {coefficient!r} multiplies"] = columns
    return found


def _row_units(nodes: list, zeta: Variable, random: set[Variable], fixed: Fixed) -> np.ndarray:
    """Return the unit of each row of an outcome, which may index the exposures."""
    for node in nodes:
        indexed = kind(node.op) in TAKE and node.inputs[0] is zeta and len(node.inputs) == 2
        if indexed and node.inputs[1] not in random and getattr(node.inputs[1], "ndim", 0) == 1:
            return np.arange(zeta.type.shape[0])[fixed.value(node.inputs[1])]
    return np.arange(zeta.type.shape[0])


def _by_unit(data: Variable, unit: np.ndarray, zeta: Variable, fixed: Fixed) -> np.ndarray | None:
    """Return each unit's mean over its rows, which is NaN if it has none."""
    try:
        values = np.squeeze(np.asarray(fixed.value(data), dtype=float))
    except (NotFixedError, TypeError, ValueError):
        return None
    if values.ndim == 2 and len(values) != len(unit):
        values = values.T
    if values.ndim not in (1, 2) or len(values) != len(unit):
        return None
    sums = np.zeros((zeta.type.shape[0], values.size // len(unit)))
    np.add.at(sums, unit, values.reshape(len(unit), -1))
    with np.errstate(invalid="ignore"):
        return sums / np.bincount(unit, minlength=len(sums))[:, None]


def check_covariates(name: str, fit: Fit, covariates: dict[str, np.ndarray]) -> list[Check]:
    """Say what share of the effect is lost if stage one never saw these covariates."""
    if not covariates or len(fit.first_element) < _FEWEST_UNITS:
        return []
    mean, spread = fit.draws.moments()
    table = np.column_stack([np.ones(len(mean)), mean, *covariates.values()])[fit.first_element]
    table = np.nan_to_num(table - np.append(0, np.nanmean(table[:, 1:], axis=0)))
    spread = spread[fit.first_element]
    table /= np.maximum(spread, 0.1 * np.median(spread))[:, None]
    # In the metric of stage one's errors, two smooth maps are seldom correlated by chance.
    solved = fit.density.dependence.solve(table.T) if fit.smooth and fit.density else table.T
    gram = solved @ table
    gram = gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / gram[0, 0]

    size, reliability = len(table), gram[0, 0] / (gram[0, 0] + len(table))
    explained, rank = _explained(gram, np.arange(1, len(gram)))
    if not rank or rank > size / 2:
        return []
    chance = stats.beta.sf(explained, rank / 2, (size - 1 - rank) / 2)
    explained = max(1 - (1 - explained) * (size - 1) / (size - 1 - rank), 0.0)
    finding, warning = f"they explain {explained:.0%} of the stage-one means", ""
    if explained < reliability and chance < _CHANCE:
        loss = 1 - (1 - explained / reliability) / (1 - explained)
        edges = np.cumsum([1, *(columns.shape[1] for columns in covariates.values())])
        alone = [_explained(gram, np.arange(*edges[k : k + 2]))[0] for k in range(len(covariates))]
        if loss > _SLIGHT_LOSS:
            warning = (
                f"The covariates predict {name!r}, chiefly {list(covariates)[np.argmax(alone)]}. "
                f"If stage one did not use them, the effect is too small by roughly {loss:.0%}, "
                "and their coefficients take up the rest. In that case, regress the exposure on "
                "them with pymc_twostage.replace_prior. If stage one used them, nothing is wrong."
            )
    return [Check(f"{name}: covariates", finding, warning)]


def _explained(gram: np.ndarray, columns: np.ndarray) -> tuple[float, int]:
    """Return the share of the first column that some others explain, and their rank."""
    lengths = np.sqrt(np.maximum(np.diag(gram), 1e-12))
    correlation = gram / np.outer(lengths, lengths)
    among, towards = correlation[np.ix_(columns, columns)], correlation[columns, 0]
    weights, _, rank, _ = np.linalg.lstsq(among, towards, rcond=1e-8)
    return min(float(weights @ towards), 1.0), int(rank)
