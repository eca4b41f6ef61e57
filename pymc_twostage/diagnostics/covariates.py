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
from scipy import linalg, stats

from pymc_twostage.diagnostics.report import Check
from pymc_twostage.discrepancy import discrepancies
from pymc_twostage.graph.fixed import Fixed, NotFixedError
from pymc_twostage.graph.terms import is_stage_one
from pymc_twostage.graph.walk import TAKE, dependents, kind, scalar_name
from pymc_twostage.stage_one.partial_posterior import PartialPosterior

#: A smaller share of the effect is too slight to warn of.
_SLIGHT_LOSS = 0.1
#: A larger p-value may be chance. Smooth maps stay more alike by chance than the test allows for.
_CHANCE, _CHANCE_IF_SMOOTH = 1e-3, 1e-6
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


def check_covariates(
    name: str, partial: PartialPosterior, covariates: dict[str, np.ndarray]
) -> list[Check]:
    """Say what share of the effect is lost if stage one never saw these covariates."""
    if not covariates or partial.constrained or len(partial.first_element) < _FEWEST_UNITS:
        return []
    smooth = partial.density is not None and partial.density.dependence.root.nnz > len(
        partial.first_element
    )
    means, *columns = _whiten(partial, [partial.draws.moments()[0][:, None], *covariates.values()])
    size, total, basis = len(means), float((means**2).sum()), _basis(np.hstack(columns))
    if not (0 < basis.shape[1] < size / 2 and total > 0):
        return []
    # The score test, robust to means that are larger in some units than in others.
    scores = basis * means
    chance = stats.chi2.sf((_basis(scores).sum(axis=0) ** 2).sum(), basis.shape[1])
    left = (1 - (scores.sum(axis=0) ** 2).sum() / total) * (size - 1) / (size - 1 - basis.shape[1])
    explained, reliability = max(1 - left, 0.0), total / (total + size)
    finding, warning = f"they explain {explained:.0%} of the stage-one means", ""
    if explained < reliability and chance < (_CHANCE_IF_SMOOTH if smooth else _CHANCE):
        loss = 1 - (1 - explained / reliability) / (1 - explained)
        alone = [((means.T @ _basis(own)) ** 2).sum() for own in columns]
        if loss > _SLIGHT_LOSS:
            warning = (
                f"The covariates predict {name!r}, chiefly {list(covariates)[np.argmax(alone)]}. "
                f"If stage one did not use them, the effect is too small by roughly {loss:.0%}, "
                "and their coefficients take up the rest. In that case, regress the exposure on "
                "them with pymc_twostage.replace_prior. If stage one used them, nothing is wrong."
            )
    return [Check(f"{name}: covariates", finding, warning)]


def _whiten(partial: PartialPosterior, tables: list[np.ndarray]) -> list[np.ndarray]:
    """Transform columns so that stage one's errors would be independent, and take out the level."""
    spread = partial.draws.moments()[1][partial.first_element]
    scale = np.maximum(spread, 0.1 * np.median(spread))[:, None]
    shared = 1 / scale
    tables = [
        np.nan_to_num(t - np.nanmean(t, axis=0))[partial.first_element] / scale for t in tables
    ]
    if partial.density is not None:
        dependence = partial.density.dependence
        shared = dependence.root @ np.hstack([shared, dependence.loadings])
        tables = [dependence.root @ table for table in tables]
    shared = _basis(shared)
    return [table - shared @ (shared.T @ table) for table in tables]


def _basis(columns: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span these, whatever their units."""
    lengths = np.linalg.norm(columns, axis=0)
    return linalg.orth(columns / np.where(lengths > 1e-10, lengths, np.inf), rcond=1e-7)
