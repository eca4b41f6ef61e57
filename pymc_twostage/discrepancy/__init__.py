"""The term that takes up outcome pattern which the exposures must not be bent to explain."""

from pymc_twostage.discrepancy.term import Discrepancy, DiscrepancyParts, discrepancies

__all__ = ["Discrepancy", "DiscrepancyParts", "discrepancies"]
