"""Statistics that show what clustering cannot explain: repeated positions and hot pixels."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from galdens.errors import warn
from galdens.frames import to_angles
from galdens.sphere.pixels import grid, sum_in_cells
from galdens.survey import Survey

# Large odd numbers that spread a position's bits over its key: one for x, one for y, and one for the whole.
_MIXERS = (0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0xD6E8FEB86659FD93)
_LARGEST_KEY = 2**64 - 1
_MOST_KEYS = 2**21  # 16 MB
_MOST_HALVINGS = 32  # so that a catalogue of one repeated position ends

_COARSE_NSIDES = (128, 32)  # cells of 0.5° and 2°, the sizes of a star cluster and of a Magellanic Cloud
_MOST_PLACES = 5  # in a warning
_SAME_PLACE = 5  # degrees
_LEAST_PIXELS = 30  # fewer do not measure the clustering
_LEAST_HOT_COUNT = 30
_SUSPECT_SHARE = 0.005  # of the occupied pixels, the fullest, which stay out of the fit
_FALSE_ALARM = 0.01  # the share of log-normal maps that reach the limit, before its margins
# The margins: in units of σ for the error in σ, a factor for real clusters, and the least overdensity.
_SIGMA_MARGIN = 0.6
_CLUSTER_MARGIN = 1.3
_LEAST_CONTRAST = 3


class Repeats:
    """Rows that repeat a position. Memory stays level, as only a share of a long catalogue is compared."""

    def __init__(self) -> None:
        self.keys = np.empty(0, np.uint64)
        self.halvings = 0  # of the share that is kept

    def add(self, vectors: NDArray[np.float64]) -> None:
        """Take in some positions (rows, 3). Equal ones have equal keys, so all or none of them are kept."""
        x, y, z = np.ascontiguousarray(vectors).view(np.uint64).T
        keys = ((x * _MIXERS[0]) ^ (y * _MIXERS[1]) ^ z) * _MIXERS[2]
        self.keys = np.append(self.keys, self._kept(keys))
        while self.keys.size > _MOST_KEYS and self.halvings < _MOST_HALVINGS:
            self.halvings += 1
            self.keys = self._kept(self.keys)

    def report(self) -> None:
        """Warn of their number."""
        number = np.count_nonzero(np.diff(np.sort(self.keys)) == 0) * 2**self.halvings
        if number:
            rows = f"about {number:,}" if self.halvings else f"{number:,}"
            warn(
                f"{rows} rows repeat the position of another, and each counts as a galaxy: if they are "
                "duplicates, as from a cross-match, remove them."
            )

    def _kept(self, keys: NDArray[np.uint64]) -> NDArray[np.uint64]:
        return keys[keys <= _LARGEST_KEY >> self.halvings]


def warn_of_hot_pixels(survey: Survey) -> None:
    """Warn of the places, from one pixel to a few degrees wide, with more counts than clustering explains."""
    for nside in [survey.nside, *(coarse for coarse in _COARSE_NSIDES if coarse < survey.nside)]:
        counts = sum_in_cells(survey.counts, nside)
        completeness = sum_in_cells(survey.completeness, nside)
        hot = _hot_pixels(counts, completeness)
        if hot.size:
            places = _places(grid(nside).pix2vec(hot), counts[hot], completeness[hot] * survey.mean_count)
            warn(
                f"far more counts than clustering can explain lie in {hot.size} of the pixels at nside "
                f"{nside}: in {survey.frame or 'the input'} coordinates, {places}. If they are stars, a "
                "Magellanic Cloud or artefacts, mask them."
            )
            return


def _places(vectors: NDArray[np.float64], counts: NDArray, expected: NDArray) -> str:
    """Name each place once, by the first of its pixels, whose directions are (pixels, 3)."""
    places: list[str] = []
    unnamed = np.ones(counts.size, bool)
    while unnamed.any() and len(places) < _MOST_PLACES:
        first = unnamed.argmax()
        longitude, latitude = to_angles(vectors[first])
        place = f"({longitude:.1f}°, {latitude:+.1f}°)"
        places.append(f"{place} has {counts[first]:,.0f} for a mean of {expected[first]:.3g}")
        unnamed &= vectors @ vectors[first] < math.cos(math.radians(_SAME_PLACE))
    if unnamed.any():
        places.append("…")
    return "; ".join(places)


def _hot_pixels(counts: NDArray, completeness: NDArray) -> NDArray[np.int64]:
    """The pixels, worst first, that lie far out in the tail of a log-normal fitted to the others."""
    pixels = np.flatnonzero(completeness > 0)
    none = pixels[:0]
    if pixels.size < _LEAST_PIXELS:
        return none
    counts = counts[pixels].astype(float)
    completeness = completeness[pixels]

    # √y scatters by 1/2, so the rate is at least this, by four standard deviations.
    least_rate = np.maximum(np.sqrt(counts) - 2, 0) ** 2 / completeness
    suspects = max(3, int(_SUSPECT_SHARE * np.count_nonzero(counts)))
    usual = least_rate <= np.partition(least_rate, -suspects - 1)[-suspects - 1]
    mean = counts[usual].sum() / completeness[usual].sum()
    if mean == 0:
        return none

    # Counts y have E[y(y - 1)] = (w·mean)² exp(σ²), where σ² is the variance of the log density.
    ratio = (counts * (counts - 1))[usual].sum() / ((completeness[usual] * mean) ** 2).sum()
    sigma = math.sqrt(math.log(max(ratio, 1)))
    extreme = -ndtri(_FALSE_ALARM / pixels.size)
    contrast = _CLUSTER_MARGIN * math.exp((extreme + _SIGMA_MARGIN) * sigma - sigma**2 / 2)
    hot = np.flatnonzero((least_rate > mean * max(_LEAST_CONTRAST, contrast)) & (counts >= _LEAST_HOT_COUNT))
    return pixels[hot[np.argsort(-least_rate[hot])]]
