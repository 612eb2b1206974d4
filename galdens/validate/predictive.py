"""The hold-out test of the posterior's errors: do its intervals cover counts that it has not seen?"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import binomtest

from galdens.errors import DataWarning, check_integer, check_number
from galdens.methods.posterior.predict import predict_hidden
from galdens.runtime.seeds import Seed, generator
from galdens.sphere.pixels import coarse_pixels
from galdens.survey import Survey, check_survey
from galdens.validate.holdout import split_survey

# The lower and upper quantile of a range, and the factor by which its share may be off without harm.
_RANGES = {
    "below the 1% quantile": (0, 0.01, 1.3),
    "in the central 90%": (0.05, 0.95, 1.015),
    "above the 99% quantile": (0.99, 1, 1.3),
    "above the 99.9% quantile": (0.999, 1, 2),
}
_FALSE_ALARM = 0.01 / len(_RANGES)  # for each range, so that a right model fails once in a hundred tests


@dataclass(frozen=True, eq=False)
class Calibration:
    """Where hidden counts fell in the posterior predictive. Print it for the verdict.

    Attributes
    ----------
    quantiles : (hidden pixels,) array
        P(Y < y) + U·P(Y = y), with U uniform. They are uniform if the model is right.
    mock : bool
        Whether the survey is simulated.
    """

    quantiles: NDArray[np.float64]
    mock: bool = False

    def share(self, low: float = 0, high: float = 1) -> float:
        """The share of the hidden counts between these quantiles. It should be high - low."""
        return float(np.mean((low <= self.quantiles) & (self.quantiles <= high)))

    def _misses(self) -> list[str]:
        misses = []
        count = len(self.quantiles)
        for name, (low, high, factor) in _RANGES.items():
            share = self.share(low, high)
            expected = high - low
            matters = not expected / factor < share < expected * factor
            if matters and binomtest(round(share * count), count, expected).pvalue < _FALSE_ALARM:
                misses.append(f"too {'many' if share > expected else 'few'} {name}")
        return misses

    @property
    def fits(self) -> bool:
        """False if the centre or a tail is off by more than chance, and by enough to matter."""
        return not self._misses()

    @property
    def message(self) -> str:
        """The shares, the verdict, and which results not to trust."""
        shares = ", ".join(f"{self.share(low, high):.2%} {name}" for name, (low, high, _) in _RANGES.items())
        verdict = "The intervals cover as they should."
        misses = self._misses()
        if misses:
            verdict = (
                f"The model does not fit: {' and '.join(misses)}. The mean map is sound, but do not trust "
                "the pixels' intervals, the samples' peaks and voids, or the small scales of cl."
            )
        if "too many in the central 90%" in misses:
            verdict += " The counts may be sub-Poisson."
        return f"Of {len(self.quantiles):,} hidden counts: {shares}. {verdict}"

    def __repr__(self) -> str:
        return self.message


def calibration(
    survey: Survey,
    fraction: float = 0.1,
    *,
    repeats: int = 1,
    patch_nside: int | None = None,
    rng: Seed = None,
    **options: Any,
) -> Calibration:
    r"""Hide pixels, run `sample_posterior(rest, **options)`, and find their counts in its prediction.

    .. math:: u = P(Y < y) + U\,P(Y = y), \qquad U \sim \mathrm{uniform}

    is uniform if the errors are right (Dunn & Smyth 1996). `plots.plot_calibration` draws the result.

    Parameters
    ----------
    fraction : float
        The share of the observed sky to hide.
    repeats : int
        The number of runs, each with other pixels hidden. A tail of 0.1% needs 10,000 pixels or more.
    patch_nside : int
        Hide patches of this resolution, and not single pixels. The verdict is then too strict, since it
        takes the pixels as independent.

    Examples
    --------
    >>> from galdens.simulate import mock_survey
    >>> calibration(mock_survey(8, mean_count=100, rng=0).survey, rng=0).fits
    True
    """
    check_survey(survey)
    fraction = check_number("fraction", fraction, 0, 1, strict=True)
    random = generator(rng)
    patch_nside = check_integer("patch_nside", patch_nside or survey.nside, 1, survey.nside)
    patch = coarse_pixels(survey.nside, patch_nside)
    order = random.permutation(np.unique(patch[survey.observed]))
    size = max(1, int(fraction * len(order)))
    quantiles = []
    for k in range(check_integer("repeats", repeats, 1, len(order) // size)):
        hidden = np.isin(patch, order[k * size : (k + 1) * size])
        kept, held_out = split_survey(survey, survey.counts * hidden, hidden)
        with warnings.catch_warnings():
            # That warning is about spectra, and this gives none.
            warnings.filterwarnings("ignore", ".*partly covered")
            if k > 0:  # the first run has said what is wrong with the data
                warnings.simplefilter("ignore", DataWarning)
            quantiles.append(predict_hidden(kept, held_out, random, options))
    return Calibration(np.concatenate(quantiles), survey.mock)
