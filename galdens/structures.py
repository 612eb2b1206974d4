"""The peaks and voids of a smoothed map, and the probability that each is real."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, check_number
from galdens.frames import to_angles
from galdens.questions import HOW_TO_SAMPLE, check_fwhm
from galdens.result import JointReconstruction, Reconstruction
from galdens.sphere.pixels import grid
from galdens.sphere.smoothing import pixel_side
from galdens.survey import nside_of

if TYPE_CHECKING:
    from astropy.table import Table

_SIGNS = {"peak": 1, "void": -1}
_EXTREME_SHARE = 1 / 6  # of the sky: for a Gaussian field, that beyond one standard deviation
_LEAST_REACH = 1.5  # in pixels, so that a peak in a neighbouring pixel is the same peak
_FEWEST_SAMPLES = 10  # with fewer, a probability is uncertain by more than 0.15


def find_structures(result: Reconstruction, fwhm: float, *, min_probability: float = 0.5) -> "Table":
    r"""List the peaks and voids of the smoothed map, each with the probability that it is real.

    A peak is a local maximum of the smoothed mean, at which δ exceeds its error. It is **real** if the true
    sky, smoothed alike, has a local maximum within `fwhm`/2 of it (or 1.5 pixels, if that is more) which
    lies in the densest sixth of the sky. A void is the same with the sign reversed. If the statement holds
    in k of the result's n samples, its probability is

    .. math:: p = \frac{k + 1/2}{n + 1}.

    Parameters
    ----------
    result : Reconstruction
        One with at least 10 samples. Of several tracers give one, such as ``joint[0]``.
    fwhm : float
        The full width at half maximum of the Gaussian beam, in degrees.
    min_probability : float
        Less probable structures are left out.

    Returns
    -------
    astropy.table.Table
        The peaks from the highest down, and then the voids from the deepest up. The columns are `kind`
        ("peak" or "void"), `lon` and `lat` (the pixel's centre, in degrees in the result's frame), the
        smoothed `delta` and its `error`, the `probability`, and whether that pixel was `observed`.
        `meta` has the frame, the beam's width, the survey's name and whether it is a mock.

    Examples
    --------
    >>> import galdens
    >>> mock = galdens.simulate.mock_survey(16, mean_count=200, rng=0)
    >>> table = find_structures(galdens.wiener_filter(mock.survey, draws=20, rng=0), fwhm=15)
    >>> str(table["kind"][0]), bool(table["probability"][0] > 0.9)
    ('peak', True)
    """
    from astropy.table import Table  # slow to import

    _check_samples(result)
    min_probability = check_number("min_probability", min_probability, 0, 1)
    smooth = result.smoothed(check_fwhm(fwhm, result.nside))
    assert smooth.std is not None
    width = smooth.parameters.get("fwhm", 0.0)  # which includes any earlier smoothing
    reach = max(width / 2, _LEAST_REACH * pixel_side(result.nside))

    kinds, pixels, probabilities = [], [], []
    for kind, sign in _SIGNS.items():
        height = sign * smooth.mean
        found = _local_maxima(height, above=smooth.std)
        found = found[np.argsort(-height[found])]
        votes = sum(_has_peak_near(sign * draw, found, reach) for draw in smooth.draws)
        probability = (votes + 0.5) / (len(smooth.draws) + 1)
        likely = np.flatnonzero(probability >= min_probability)
        kinds += [kind] * len(likely)
        pixels += list(found[likely])
        probabilities += list(np.take(probability, likely))

    where = np.array(pixels, int)
    lon, lat = to_angles(_centres(where, result.nside))
    columns: dict[str, Any] = {
        "kind": np.array(kinds, "U4"),
        "lon": lon,
        "lat": lat,
        "delta": smooth.mean[where],
        "error": smooth.std[where],
        "probability": np.array(probabilities, float),
        "observed": np.ma.masked_all(len(where), bool) if result.observed is None else result.observed[where],
    }
    meta = {"frame": result.frame, "fwhm": width, "name": result.name, "mock": result.mock}
    table = Table(columns, units={"lon": "deg", "lat": "deg"}, meta=meta)
    for name, decimals in {"lon": 2, "lat": 2, "delta": 3, "error": 3, "probability": 2}.items():
        table[name].format = f".{decimals}f"
    return table


def _check_samples(result: object) -> None:
    if isinstance(result, JointReconstruction):
        raise InputError("result holds several tracers: give one of them, such as result[0].")
    if not isinstance(result, Reconstruction):
        raise InputError(f"result is a {type(result).__name__}: give what sample_posterior returns.")
    if len(result.draws) < _FEWEST_SAMPLES:
        raise InputError(
            f"this {result.method} result has {len(result.draws) or 'no'} samples, and a structure's "
            f"probability needs {_FEWEST_SAMPLES} or more: {HOW_TO_SAMPLE}."
        )


def _local_maxima(height: NDArray, above: float | NDArray) -> NDArray[np.int64]:
    """The pixels that are higher than `above`, and than all their neighbours."""
    pixels = np.flatnonzero(height > above)
    if pixels.size == 0:
        return pixels
    neighbours = grid(nside_of(height)).neighbors(pixels)
    is_lower = (height[neighbours] < height[pixels, None]) | (neighbours < 0)  # -1 is a missing eighth
    return pixels[is_lower.all(axis=1)]


def _has_peak_near(height: NDArray, pixels: NDArray, reach: float) -> NDArray[np.bool_]:
    """Whether a map has a local maximum in its top sixth, within `reach` degrees of each of these pixels."""
    from scipy.spatial import KDTree  # slow to import

    nside = nside_of(height)
    peaks = _local_maxima(height, above=np.quantile(height, 1 - _EXTREME_SHARE))
    chords, _ = KDTree(_centres(peaks, nside)).query(_centres(pixels, nside))
    return chords <= 2 * math.sin(math.radians(reach) / 2)


def _centres(pixels: NDArray, nside: int) -> NDArray[np.float64]:
    return grid(nside).pix2vec(pixels) if pixels.size else np.empty((0, 3))
