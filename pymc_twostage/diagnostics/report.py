"""What the checks found, and how that prints."""

import html
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class Check:
    """One line of the report."""

    name: str
    #: What was measured, in a few words.
    finding: str
    #: What is wrong and what to do about it; empty if nothing is.
    warning: str = ""
    #: False if the check could not be made, in which case the finding says why.
    made: bool = True

    @property
    def status(self) -> str:
        """The verdict in one word."""
        return "WARNING" if self.warning else "ok" if self.made else "skipped"


class Report:
    """The result of :func:`diagnose`. Print it, or end a notebook cell with it.

    Attributes
    ----------
    warnings : list of str
        What is wrong, each with a remedy. Empty for a sound fit.
    parameters : DataFrame
        For each parameter: ``error``, how far its posterior mean is likely to be from the one
        that unlimited stage-one draws would give, in posterior sds; ``draws_needed`` to bring
        that down to 0.2; ``r_hat``; and ``ess_bulk``. A variable with over 12 elements has one
        row, with the root mean square error and the worst R-hat and ESS.
    checks : DataFrame
        The ``status`` and the ``finding`` of each check.
    units : dict of str to DataFrame
        For each stage-one variable with feedback, a row for each unit: ``stage_one_mean``,
        ``stage_one_sd``, ``posterior_mean`` and ``posterior_sd``; the ``shift`` of the mean and
        the size of the ``expected_shift``, both in stage-one sds; and ``at_edge``, the share of
        the posterior at or beyond the unit's most extreme draws.
    """

    def __init__(
        self, parameters: pd.DataFrame, checks: Sequence[Check], units: Mapping[str, pd.DataFrame]
    ) -> None:
        self.parameters, self.units = parameters, dict(units)
        self.warnings = [check.warning for check in checks if check.warning]
        self.checks = pd.DataFrame(
            {"status": [c.status for c in checks], "finding": [c.finding for c in checks]},
            index=[check.name for check in checks],
        )

    def _formatted(self) -> pd.DataFrame:
        columns = {
            "error": ("error (sds)", "{:.2f}"),
            "draws_needed": ("draws needed", "{:,.0f}"),
            "r_hat": ("R-hat", "{:.2f}"),
            "ess_bulk": ("ESS", "{:,.0f}"),
        }
        text = {
            title: ["-" if math.isnan(x) else form.format(x) for x in self.parameters[column]]
            for column, (title, form) in columns.items()
        }
        return pd.DataFrame(text, index=self.parameters.index)

    def __repr__(self) -> str:
        lines = [self._formatted().to_string(), ""] if len(self.parameters) else []
        width = max(map(len, self.checks.index))
        for name, status, finding in self.checks.itertuples():
            lines.append(_wrap(f"{name:{width}}  {status:7}  ", finding))
        lines.append("")
        lines += [_wrap(f"{i}. ", text) for i, text in enumerate(self.warnings, 1)]
        return "\n".join(lines if self.warnings else [*lines, "No warnings."])

    def _repr_html_(self) -> str:
        left = ' style="text-align: left"'
        rows = "".join(
            f"<tr><th{left}>{html.escape(name)}</th>"
            f"<td{left}>{f'<b>{status}</b>' if status == 'WARNING' else status}</td>"
            f"<td{left}>{html.escape(finding)}</td></tr>"
            for name, status, finding in self.checks.itertuples()
        )
        items = "".join(f"<li>{html.escape(text)}</li>" for text in self.warnings)
        ending = f"<ol>{items}</ol>" if items else "<p>No warnings.</p>"
        parameters = self._formatted().to_html(border=0) if len(self.parameters) else ""
        return f"<div>{parameters}<table>{rows}</table>{ending}</div>"


def _wrap(head: str, text: str) -> str:
    return textwrap.fill(text, 99, initial_indent=head, subsequent_indent=" " * len(head))
