"""Where each ``Discrepancy`` lies among the parameters that the default step moves."""

from collections.abc import Sequence

import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_twostage.discrepancy import discrepancies
from pymc_twostage.graph.stage_two import StageTwoGradient
from pymc_twostage.kernels.hamiltonian.rotation import CopyLayout, FieldPatterns


def find_copies(
    model: pm.Model, exposures: Sequence[TensorVariable], stage_two: StageTwoGradient
) -> list[CopyLayout]:
    """Return the first copy of each stage one's error whose variables the step moves."""
    names, found = [rv.name for rv in exposures], dict[int, CopyLayout]()

    def start(rv: TensorVariable) -> int | None:
        return stage_two.start_of(model.rvs_to_values[rv]) if rv in model.free_RVs else None

    for parts in discrepancies(model):
        white, scale = start(parts.whites[0]), start(parts.copy_scale)
        softness = getattr(model.rvs_to_transforms.get(parts.copy_scale), "softness", None)
        if parts.exposure not in names or white is None or scale is None or not softness:
            continue
        index, field = names.index(parts.exposure), None
        if parts.field is not None and parts.field.patterns is not None:
            first, field_scale = start(parts.whites[-1]), start(parts.field_scale)
            if first is not None and field_scale is not None:
                rows = parts.field.patterns[exposures[index].owner.op.stage_one.first_element].T
                field = FieldPatterns(first, field_scale, rows / parts.copy.multipliers)
        found.setdefault(index, CopyLayout(index, white, scale, softness, field))
    return list(found.values())
