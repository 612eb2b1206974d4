"""Whether the posterior's errors hold on a survey whose truth is unknown."""

from dataclasses import dataclass
from inspect import signature
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import binomtest

from galdens.errors import InputError, check_integer, check_number
from galdens.methods.posterior.predict import predictive_quantiles
from galdens.methods.posterior.run import run_chains, sample_posterior
from galdens.result import Reconstruction
from galdens.runtime.seeds import Seed, generator
from galdens.sphere.pixels import coarse_pixels
from galdens.survey import Survey, check_survey
from galdens.validate.holdout import check_match, modulation, split_survey

# A range of quantiles, and the factor by which its share may miss without harm.
_RANGES = {
    "below the 1% quantile": (0, 0.01, 1.3),
    "in the central 90%": (0.05, 0.95, 1.015),
    "above the 99% quantile": (0.99, 1, 1.3),
    "above the 99.9% quantile": (0.999, 1, 2),
}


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
        """The share of the hidden counts between these quantiles. Its due is high - low."""
        return float(np.mean((low <= self.quantiles) & (self.quantiles <= high)))

    def _misses(self) -> list[str]:
        misses, count = [], len(self.quantiles)
        for name, (low, high, factor) in _RANGES.items():
            share, due = self.share(low, high), high - low
            if (
                not due / factor < share < due * factor
                and binomtest(round(share * count), count, due).pvalue < 0.0025
            ):
                misses.append(f"too {'many' if share > due else 'few'} {name}")
        return misses

    @property
    def fits(self) -> bool:
        """False if the centre or a tail misses its due by more than chance, and by enough to matter."""
        return not self._misses()

    @property
    def message(self) -> str:
        """The shares, the verdict, and which results not to trust."""
        shares = ", ".join(f"{self.share(low, high):.2%} {name}" for name, (low, high, _) in _RANGES.items())
        verdict = "The errors hold."
        if misses := self._misses():
            verdict = (
                f"The model does not fit: {' and '.join(misses)}. The mean map holds, but do not trust the "
                "pixels' intervals, the draws' peaks and voids, or the last bands of cl."
            )
            verdict += " The counts may be sub-Poisson." * ("too many in the central 90%" in misses)
        return f"Of {len(self.quantiles):,} hidden counts: {shares}. {verdict}"

    def __repr__(self) -> str:
        return self.message


def predict_hidden(kept: Survey, hidden: Survey, rng: Seed, options: dict[str, Any]) -> NDArray[np.float64]:
    """Run the posterior on `kept`, and return the quantiles of the counts of `hidden`."""
    call = signature(sample_posterior).bind(kept, **{"draws": 160, "rng": rng} | options)
    call.apply_defaults()
    with run_chains([kept], **call.kwargs) as (sampler, terms, _):
        return predictive_quantiles(hidden, sampler, terms[0])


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

    is uniform if the errors hold (Dunn & Smyth 1996). `plots.plot_calibration` draws the result.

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
    fraction, random = check_number("fraction", fraction, 0, 1, strict=True), generator(rng)
    patch = coarse_pixels(
        survey.nside, check_integer("patch_nside", patch_nside or survey.nside, 1, survey.nside)
    )
    order = random.permutation(np.unique(patch[survey.observed]))
    size, quantiles = max(1, int(fraction * len(order))), []
    for k in range(check_integer("repeats", repeats, 1, len(order) // size)):
        hidden = np.isin(patch, order[k * size : (k + 1) * size])
        quantiles.append(
            predict_hidden(*split_survey(survey, survey.counts * hidden, hidden), random, options)
        )
    return Calibration(np.concatenate(quantiles), survey.mock)


@dataclass(frozen=True)
class PredictiveCheck:
    """The histogram of the observed counts, beside those of surveys simulated from a result.

    Attributes
    ----------
    edges : (bins + 1,) array
        Bin i holds the pixels with edges[i] ≤ count < edges[i + 1].
    observed, replicated : (bins,) and (n, bins) arrays
        The number of pixels in each bin.
    p_value : float
        The share of replicas that stray further from the replicas' mean than the data do.
    misfit : float
        The share of the pixels that would have to change bins to turn that mean into the data.
    fits : bool
        False if the data stray further than nearly all replicas.
    message : str
        The verdict in words.
    """

    edges: NDArray[np.int64]
    observed: NDArray[np.int64]
    replicated: NDArray[np.int64]
    p_value: float
    misfit: float
    fits: bool
    message: str


def predictive_check(
    survey: Survey, result: Reconstruction, *, replicas: int = 200, rng: Seed = None
) -> PredictiveCheck:
    """Ask whether counts simulated from a posterior's draws have the histogram of the real ones.

    The draws were fitted to those counts, so the check is lenient: a failure means a real misfit.
    """
    check_match(result, survey)
    if result.method != "posterior" or len(result.draws) == 0:
        raise InputError("a predictive check needs posterior draws: give it the result of sample_posterior.")
    random, seen = generator(rng), survey.observed
    counts, weight = survey.counts[seen], (survey.completeness * modulation(result))[seen]
    tails = np.geomspace(min(20 / counts.size, 0.04), 0.05, 6)
    levels = np.concatenate([tails, np.linspace(0.1, 0.9, 9), 1 - tails])
    starts = np.unique(np.append(0, np.quantile(counts, levels, method="lower") + 1))

    def histogram(values: NDArray) -> NDArray:
        return np.bincount(np.searchsorted(starts, values, side="right") - 1, minlength=starts.size)

    def replica(delta: NDArray) -> NDArray:
        rate = weight * (1 + delta[seen])
        return histogram(random.poisson(rate * (counts.sum() / rate.sum())))

    total = check_integer("replicas", replicas, 20)
    replicated = np.array([replica(result.draws[i % len(result.draws)]) for i in range(total)])
    observed, expected = histogram(counts), replicated.mean(axis=0)
    distance = np.sum(
        (np.vstack([observed, replicated]) - expected) ** 2 / (replicated.var(axis=0) + 1), axis=1
    )
    p_value = float(np.mean(distance[1:] >= distance[0]))
    misfit = float(np.abs(observed - expected).sum() / (2 * counts.size))
    fits = p_value >= 0.01
    message = f"The model reproduces the histogram of the counts (p = {p_value:.2f})."
    if not fits:
        message = (
            f"The model does not fit the histogram of the counts (p < 0.01; {misfit:.1%} of the "
            "pixels are in the wrong bin), so treat its errors with care. Look for stars, "
            "duplicated or merged galaxies, or an error in the mask."
        )
    edges = np.append(starts, max(counts.max(), starts[-1]) + 1)
    return PredictiveCheck(edges, observed, replicated, p_value, misfit, fits, message)
