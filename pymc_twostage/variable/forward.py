"""Guard the uses of forward draws that would go wrong without a word.

PyMC has no hook for these, so the caller is found on the stack. Should PyMC rename it, the guard
is lost and nothing else.
"""

import warnings

from pymc_twostage import _compat
from pymc_twostage.stage_one.draws.sites import first_copies
from pymc_twostage.stage_one.estimation.folds import distinct_count
from pymc_twostage.stage_one.partial_posterior import PartialPosterior

#: SMC's first particles are stored rows. They stand in for the density only if they are many.
_FEWEST_ROWS, _ROWS_PER_SITE = 100, 15


def warn_if_redrawn(name: str | None) -> None:
    """Warn if ``pm.sample_posterior_predictive`` is about to discard the fitted exposures."""
    if name is None or (request := _compat.predictive_request()) is None:
        return
    asked_for, level = request
    if name not in asked_for:
        warnings.warn(
            f"sample_posterior_predictive is redrawing {name!r} from stage one, which "
            "loses what the outcomes said about it. For the fitted units, keep it in the "
            "posterior and leave it out of this call's var_names. For new units, use "
            "pymc_twostage.predict.",
            stacklevel=level,
        )


def refuse_smc(partial: PartialPosterior) -> None:
    """Stop ``pm.sample_smc`` where the stored rows are too poor a start for its particles."""
    if not _compat.inside_smc():
        return
    rows = distinct_count(first_copies(partial.draws.flat), partial.draws.weights)
    needed = max(_FEWEST_ROWS, _ROWS_PER_SITE * len(partial.first_element))
    reason = partial.why_not_smooth
    if not reason and rows < needed:
        reason = f"its particles would start from {rows:.0f} distinct draws and need {needed}"
    if reason:
        raise NotImplementedError(
            f"pm.sample_smc cannot sample this StageOneDraws variable rightly, as {reason}. "
            "Use pm.sample."
        )
