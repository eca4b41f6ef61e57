"""The methods that the study compares, and how long each one's chain is."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Competitor:
    """A method's name in tables and figures, and its default numbers of iterations."""

    label: str
    draws: int
    tune: int
    #: Draws in the supplement's settings, or None if the supplement leaves the method out.
    supplement_draws: int | None = None


COMPETITORS = {
    "oracle": Competitor("Oracle Gibbs", 10_000, 200, 10_000),
    "ais": Competitor("AIS (default)", 4000, 500, 4000),
    "ais_resample_sample": Competitor("Algorithm 5, sample covariance", 1000, 100),
    "ais_resample": Competitor("Algorithm 5, fitted covariance", 1000, 100),
    "ais_resample_true": Competitor("Algorithm 5, true covariance", 1000, 100),
    "iis": Competitor("IIS", 1000, 60, 300),
    "importance": Competitor("Importance sampling", 200, 30),
    "plug_in": Competitor("Plug-in (mean)", 1000, 20, 1000),
    "plug_in_z": Competitor("Plug-in (Z)", 1000, 20, 1000),
    "partial": Competitor("Partial posterior", 1000, 20, 1000),
    "cut": Competitor("Cut", 300, 60),
    "ukde": Competitor("UKDE", 400, 100, 400),
    "mvn": Competitor("MVN prior", 200, 50),
}
