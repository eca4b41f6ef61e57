"""The fits of one model by several methods."""

from collections.abc import Iterator, Mapping, Sequence

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage import _compat
from pymc_twostage.names import element_names


class Comparison(Mapping[str, _compat.Results]):
    """A mapping from each method's name to its ArviZ data, as `compare_methods` returns it.

    Attributes
    ----------
    failures : dict of str to str
        The traceback of each method that failed. Those methods are not in the mapping.
    """

    def __init__(
        self,
        fits: Mapping[str, _compat.Results],
        failures: Mapping[str, str],
        parameters: Sequence[str],
    ) -> None:
        self._fits, self.failures, self._parameters = dict(fits), dict(failures), list(parameters)

    def __getitem__(self, method: str) -> _compat.Results:
        if method in self.failures:
            raise KeyError(f"{method!r} failed. Print failures[{method!r}] to see why.")
        return self._fits[method]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        failed = f"; failed: {', '.join(self.failures)}" if self.failures else ""
        return f"Comparison({', '.join(self)}{failed})"

    def summary(self, var_names: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Tabulate each variable under each method.

        Parameters
        ----------
        var_names : str or list of str, optional
            By default, every free variable but the stage-one ones and the noise behind a
            :func:`Discrepancy`.

        Returns
        -------
        DataFrame
            Indexed by variable and method, with the columns ``mean``, ``sd``, ``2.5%``, ``97.5%``,
            ``ess_bulk`` and ``r_hat``. A plug-in fit has no rows for the exposures.

        Examples
        --------
        See :func:`compare_methods`.
        """
        posteriors = {method: _compat.groups(fit)["posterior"] for method, fit in self.items()}
        known = list(dict.fromkeys(name for draws in posteriors.values() for name in draws))
        if var_names is None:
            var_names = [name for name in self._parameters if name in known]
        names = [var_names] if isinstance(var_names, str) else list(var_names)
        if missing := [name for name in names if name not in known]:
            raise KeyError(f"No fit has the variables {missing}. They have {known}.")

        tables = []
        for name in names:
            found = {m: _describe(draws[name]) for m, draws in posteriors.items() if name in draws}
            table = pd.concat(found, names=["method", "variable"]).swaplevel()
            tables.append(
                table.iloc[np.argsort(table.index.droplevel(1).factorize()[0], stable=True)]
            )
        return pd.concat(tables) if tables else pd.DataFrame()


def _describe(draws: xr.DataArray) -> pd.DataFrame:
    """Return a row for each element of a variable."""
    draws = draws.transpose("chain", "draw", ...).astype(float)
    name, over = str(draws.name), ("chain", "draw")
    with np.errstate(invalid="ignore", divide="ignore"):  # A constant has no R-hat.
        columns = {
            "mean": draws.mean(over),
            "sd": draws.std(over, ddof=1),
            "2.5%": draws.quantile(0.025, over),
            "97.5%": draws.quantile(0.975, over),
            "ess_bulk": az.ess(draws.to_dataset())[name],
            "r_hat": az.rhat(draws.to_dataset())[name],
        }
    labels = element_names(draws)
    return pd.DataFrame({key: value.to_numpy().ravel() for key, value in columns.items()}, labels)
