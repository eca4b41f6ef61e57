"""A sampler's results, read against the model that gave them."""

from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_twostage import _compat
from pymc_twostage.graph.terms import is_stage_one, stage_one_variables
from pymc_twostage.posterior import check_data, find_model, posterior_of
from pymc_twostage.steps.methods import method_of


def variables_by_name(model: pm.Model) -> dict[str, TensorVariable]:
    """Return a model's stage-one variables by name; there must be one."""
    if found := {rv.name: rv for rv in stage_one_variables(model)}:
        return found
    raise ValueError("The model has no StageOneDraws variable. Pass the two-stage model.")


class Trace:
    """The posterior and the sampler's stats, checked to belong to a model."""

    def __init__(self, results: _compat.Results, model: pm.Model | None) -> None:
        self.posterior = posterior_of(results)
        self.model = find_model(model)
        self.variables = variables_by_name(self.model)
        self._results, groups = results, _compat.groups(results)
        self.stats = groups.get("sample_stats", xr.Dataset())
        #: The number of draws, over all the chains.
        self.count = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        if not any(name in self.model.named_vars for name in self.posterior):
            raise ValueError(
                f"The posterior holds {list(self.posterior)}, and none is in the model. Pass the "
                "model that was sampled."
            )
        self._check_units()
        check_data(results, self.model)

    def _check_units(self) -> None:
        for rv in self.model.free_RVs:
            if (name := rv.name) not in self.posterior:
                continue
            draws = self.posterior[name]
            if is_stage_one(rv) and draws.shape[2:] != (shape := rv.owner.op.stage_one.draws.shape):
                raise ValueError(
                    f"{name!r} has shape {draws.shape[2:]} in the posterior but {shape} in the "
                    "model. Pass the model that was sampled, and all the units."
                )
            for dim in self.model.named_vars_to_dims.get(name) or ():
                if (labels := self.model.coords.get(dim)) is None or dim not in draws.indexes:
                    continue
                have, want = draws.indexes[dim], pd.Index(labels)
                if not (have.equals(want) or list(map(str, have)) == list(map(str, want))):
                    raise ValueError(
                        f"The labels of dim {dim!r} differ between the posterior and the model, "
                        "or their order does. Pass the model that was sampled."
                    )

    def method(self, name: str) -> str:
        """Return the method that handled a variable; ``"PyMC"`` for any of PyMC's own steps."""
        label = self.posterior.attrs.get("twostage_method")
        return label or method_of(self._results, name) or "PyMC"

    def draws(self, name: str, picks: np.ndarray) -> np.ndarray:
        """Return a variable at some positions in the chains laid end to end."""
        chain, draw = np.divmod(picks, self.posterior.sizes["draw"])
        return self.posterior[name].to_numpy()[chain, draw]

    def depends_on_exposures(self, name: str) -> bool:
        """Say whether a posterior variable is more than a function of the ordinary parameters."""
        if name not in self.model.named_vars:
            return True
        sources = set(ancestors([self.model[name]], blockers=self.model.free_RVs))
        return not sources.isdisjoint(self.variables.values())

    def missing(self, but: str) -> list[str]:
        """Return the free variables, but for one, that were left out of the trace."""
        names = (rv.name for rv in self.model.free_RVs)
        return [name for name in names if name != but and name not in self.posterior]

    def points(self, picks: np.ndarray) -> list[dict[str, np.ndarray]]:
        """Return some draws as the sampler held them, on their unconstrained scales."""
        kept, function = self._unconstrain
        names = [self.model.rvs_to_values[rv].name for rv in kept]
        columns = [self.draws(rv.name, picks).astype(rv.dtype) for rv in kept]
        rows = ([np.asarray(column[i]) for column in columns] for i in range(len(picks)))
        with np.errstate(all="ignore"):
            return [dict(zip(names, function(*row), strict=True)) for row in rows]

    @cached_property
    def _unconstrain(self) -> tuple[list[TensorVariable], pytensor.compile.Function]:
        model = self.model
        kept = [rv for rv in model.free_RVs if self._needed(rv)]
        natural = {rv: rv.type() for rv in kept}
        outputs = []
        for rv, value in natural.items():
            transform = model.rvs_to_transforms.get(rv)
            outputs.append(transform.forward(value, *rv.owner.inputs) if transform else value)
        outputs = graph_replace(outputs, natural, strict=False)
        # It runs a few hundred times, which would never repay a compilation.
        mode = pytensor.compile.mode.Mode(linker="py", optimizer="fast_compile")
        inputs = list(natural.values())
        return kept, pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")

    def _needed(self, rv: TensorVariable) -> bool:
        return rv.name in self.posterior and (len(self.variables) > 1 or not is_stage_one(rv))
