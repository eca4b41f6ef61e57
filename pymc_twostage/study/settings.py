"""The settings that the paper simulates, its closed forms, and the distances that it reports."""

from dataclasses import asdict, dataclass

import numpy as np

from pymc_twostage.study.designs import Dataset, paper_example


@dataclass(frozen=True)
class Setting:
    """The parameters of one simulation design."""

    rho: float = 0.0
    slope: float = 4.0
    variance: float = 2.0
    exposure_variance: float = 1.0
    noise_variance: float = 1.0

    def simulate(self, rng: np.random.Generator, *, n: int = 200, n_draws: int = 500) -> Dataset:
        """Draw one data set."""
        return paper_example(rng, n=n, n_draws=n_draws, **asdict(self))

    @property
    def reliability(self) -> float:
        """The paper's lambda: the share of the variance of ``z`` that is signal."""
        return self.exposure_variance / (self.exposure_variance + self.noise_variance)

    @property
    def attenuated_slope(self) -> float:
        """What Plug-in (Z) and the partial posterior estimate in place of the slope."""
        return self.reliability * self.slope

    @property
    def plug_in_variance(self) -> float:
        """What both plug-in methods estimate in place of the error variance."""
        return self.variance + self._leaked_variance

    @property
    def partial_variance(self) -> float:
        """What the partial posterior estimates in place of the error variance."""
        return self.variance + (1 + self.reliability) * self._leaked_variance

    @property
    def _leaked_variance(self) -> float:
        # The paper has rho = 0. The intercept absorbs the part of the noise that all units share.
        return self.slope**2 * self.reliability * self.noise_variance * (1 - self.rho)


EXAMPLES = {"example1": Setting(), "example2": Setting(rho=0.3)}
SUPPLEMENT = {
    "rho0.5": Setting(rho=0.5),
    "example1_slope1": Setting(slope=1.0),
    "example2_slope1": Setting(rho=0.3, slope=1.0),
    "example1_slope15": Setting(slope=15.0),
    "example2_slope15": Setting(rho=0.3, slope=15.0),
    "example1_exposure4": Setting(exposure_variance=4.0),
    "example2_exposure4": Setting(rho=0.3, exposure_variance=4.0),
}
SETTINGS = EXAMPLES | SUPPLEMENT

_COLUMNS = ("ais", "iis", "plug_in", "plug_in_z", "partial", "ukde", "importance")
# fmt: off
_PUBLISHED = {
    "example1": [(.013, .106), (.016, .121), (.108, 7.579), (1.973, 7.572), (1.958, 11.5),
                 (.085, 1.092), (1.455, 9.144)],
    "example2": [(.025, .070), (.338, .569), (.101, 5.332), (1.977, 5.325), (1.959, 8.086),
                 (.211, 1.716), (1.430, 6.317)],
    "rho0.5": [(.080, .362), (.653, .806), (.079, 3.707), (1.957, 3.703), (1.971, 5.534),
               (.602, 1.634)],
    "example1_slope1": [(.006, .012), (.009, .014), (.021, .497), (.505, .491), (.504, .713),
                        (.007, .065)],
    "example2_slope1": [(.011, .028), (.016, .130), (.021, .359), (.510, .354), (.503, .509),
                        (.012, .233)],
    "example1_slope15": [(.086, 3.204), (.089, 3.373), (.639, 111.349), (7.554, 111.32),
                         (7.573, 167.41), (.443, 9.679)],
    "example2_slope15": [(.036, .233), (1.683, .774), (.632, 77.328), (7.535, 77.279),
                         (7.552, 116.428), (1.975, 1.785)],
    "example1_exposure4": [(.009, .256), (.011, .539), (.027, 12.25), (.792, 12.141),
                           (.826, 21.856), (.056, .769)],
    "example2_exposure4": [(.010, .019), (.189, .841), (.028, 8.656), (.794, 8.555),
                           (.817, 15.408), (.174, 2.054)],
}
# fmt: on

#: The W2 distances, for the slope and the variance, that the paper prints for each setting and
#: method. They are shown beside ours and enter no calculation.
PUBLISHED_W2 = {
    (setting, method): distances
    for setting, row in _PUBLISHED.items()
    for method, distances in zip(_COLUMNS, row, strict=False)
}
