"""The methods that the study compares, and how long each one's chain is."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Method:
    """A method's name in tables and figures, and its default numbers of iterations."""

    label: str
    draws: int
    tune: int
    #: Draws in the supplement's settings, or None if the supplement leaves the method out.
    supplement_draws: int | None = None


METHODS = {
    "oracle": Method("Oracle Gibbs", 10_000, 200, 10_000),
    "ais": Method("AIS (default)", 6000, 300, 6000),
    "ais_resample_sample": Method("Algorithm 5, sample covariance", 1000, 100),
    "ais_resample": Method("Algorithm 5, fitted covariance", 1000, 100),
    "ais_resample_true": Method("Algorithm 5, true covariance", 1000, 100),
    "iis": Method("IIS", 1000, 60, 300),
    "importance": Method("Importance sampling", 200, 30),
    "plug_in": Method("Plug-in (mean)", 1000, 20, 1000),
    "plug_in_z": Method("Plug-in (Z)", 1000, 20, 1000),
    "partial": Method("Partial posterior", 1000, 20, 1000),
    "cut": Method("Cut", 300, 5),
    "ukde": Method("UKDE", 400, 100, 400),
    "mvn": Method("MVN prior", 200, 50),
}
