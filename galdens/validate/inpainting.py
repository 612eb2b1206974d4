"""Tests of inpainting: does a masked region look like sky, and does it predict the galaxies in it?"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from galdens.errors import InputError
from galdens.methods.dictionaries import needlet_windows
from galdens.result import Reconstruction
from galdens.sphere.pixels import coarse_pixels, distance_to, grid
from galdens.sphere.transforms import Sphere
from galdens.survey import Survey, blanks_as_nan, nside_of
from galdens.validate.holdout import check_match, modulation

SEAMLESS = 1.4  # the largest contrast that passes
_LOWEST_BAND = 32  # below this ℓ a masked region holds too few modes, and a true sky would often fail
_PATCHES = 4  # the nside of the patches, 15° wide, between which a score's scatter is measured
_FEWEST_PATCHES = 5  # with fewer, their scatter says too little for an error


def _region(values: ArrayLike, name: str, size: int | None = None) -> NDArray[np.bool_]:
    region = blanks_as_nan(values, name) > 0
    nside_of(region, name)  # refuses what is no HEALPix map
    if size is not None and region.size != size:
        raise InputError(f"{name} has {region.size} pixels: give {size}, as the map has.")
    return region


def edge_distance(observed: ArrayLike) -> NDArray[np.float64]:
    """The degrees from each pixel's centre to that of the nearest observed pixel: (npix,) → (npix,)."""
    seen = _region(observed, "observed")
    if not seen.any():
        raise InputError("nothing is observed: give a mask with some pixels above 0.")
    return np.degrees(distance_to(seen))


@dataclass(frozen=True)
class Seam:
    """How an inpainted region differs from the observed sky. Every ratio is near 1 if it does not.

    Attributes
    ----------
    ell : (bands,) array
        The centre of each band. Bands are an octave apart, and the last takes all finer scales too.
    ratios : (bands,) array
        The variance of each band in the masked region, over that outside.
    step : float
        The discontinuity at the mask's edge: the square of the mean difference between neighbours across
        it, over that of observed neighbours.
    """

    ell: NDArray[np.float64]
    ratios: NDArray[np.float64]
    step: float

    @property
    def contrast(self) -> float:
        """The factor by which the worst of the ratios and the step is above or below 1."""
        with np.errstate(divide="ignore"):
            return float(np.exp(np.abs(np.log([*self.ratios, self.step])).max()))

    @property
    def passes(self) -> bool:
        """Whether the contrast is at most 1.4."""
        return self.contrast <= SEAMLESS


def seam_test(maps: ArrayLike, observed: ArrayLike) -> Seam:
    r"""Ask whether a masked region can be told from the observed sky, at any scale or at its edge.

    Each map is split into needlet bands :math:`x_j`, from ℓ = 32 up, and each band gives

    .. math:: r_j = \langle x_j^2 \rangle_\text{masked} \,/\, \langle x_j^2 \rangle_\text{observed}.

    White noise has too much power in the fine bands, and a smooth map too little. A realisation of the
    right spectrum that ignores its surroundings has the right ratios, and fails by its step at the edge.

    Parameters
    ----------
    maps : (npix,) or (n, npix) array
        Full-sky maps, such as `result.draws`. Several are pooled. The limit of 1.4 suits a mask as large
        as the Milky Way's, at nside 16 or more. In a smaller one, see how a mock's true sky fares.
    observed : (npix,) boolean array
        The pixels outside the mask.

    Examples
    --------
    >>> from galdens import simulate, validate
    >>> mock = simulate.mock_survey(32, rng=0)
    >>> seen = mock.survey.observed
    >>> validate.seam_test(mock.delta, seen).passes, validate.seam_test(mock.delta * seen, seen).passes
    (True, False)
    """
    skies = np.atleast_2d(blanks_as_nan(maps, "maps"))
    if skies.size == 0 or not np.isfinite(skies).all():
        raise InputError("the test needs at least one map, finite on the whole sky: give an inpainted map.")
    sphere = Sphere(nside_of(skies[0]))
    seen = _region(observed, "observed", sphere.npix)
    # Each pixel's four neighbours along a side, and how many of the pair are observed.
    beside = grid(sphere.nside).neighbors(np.arange(sphere.npix))[:, ::2]
    pairs = seen[beside].astype(np.int8) + seen[:, None]
    if not (pairs == 1).any() or not (pairs == 2).any():
        raise InputError("the test needs an edge: give a mask with both observed and masked regions.")

    windows = needlet_windows(sphere.lmax) ** 2
    ell = sphere.lmax / 2.0 ** np.arange(len(windows))[::-1]
    used = ell >= min(_LOWEST_BAND, sphere.lmax)
    masked_variance = np.zeros(used.sum())
    observed_variance = np.zeros(used.sum())
    edge_step = inner_step = 0.0
    for sky in skies - skies.mean(axis=1, keepdims=True):
        bands = _needlet_bands(sky, sphere, windows[used])
        masked_variance += [np.mean(band[~seen] ** 2) for band in bands]
        observed_variance += [np.mean(band[seen] ** 2) for band in bands]
        jumps = np.abs(sky[beside] - sky[:, None])  # not squared yet: one cluster on the edge would rule
        edge_step += jumps[pairs == 1].mean() ** 2
        inner_step += jumps[pairs == 2].mean() ** 2
    if not inner_step > 0:
        raise InputError("the observed sky is flat, so there is nothing to match: give a map with structure.")
    return Seam(ell[used], masked_variance / observed_variance, float(edge_step / inner_step))


def _needlet_bands(sky: NDArray, sphere: Sphere, windows: NDArray) -> list[NDArray]:
    """A map through each of the `windows`, (bands, lmax + 1). The last keeps the scales above lmax too."""
    harmonics = sphere.analysis(sky)
    bands = [sphere.synthesis(harmonics * window[sphere.ell]) for window in windows[:-1]]
    coarser = sphere.synthesis(harmonics * (1 - windows[-1])[sphere.ell])
    return [*bands, sky - coarser]


@dataclass(frozen=True)
class GapScore:
    """How much an inpainted region knows of the galaxies hidden in it.

    Attributes
    ----------
    explained, error : float
        R², the share of the hidden counts' variance that the map explains, and its standard error.
        A blank region scores 0, and invented structure less. Shot noise keeps even the true sky below 1.
    distance : (bins,) array
        The mean distance from the observed sky in each bin, in degrees. NaN if the bin is empty.
    by_distance, errors : (bins,) arrays
        R² in each bin, and its standard error.
    pixels : (bins,) array
        The number of pixels in each bin.
    """

    explained: float
    error: float
    distance: NDArray[np.float64]
    by_distance: NDArray[np.float64]
    errors: NDArray[np.float64]
    pixels: NDArray[np.int64]


def score_gap(
    result: Reconstruction,
    survey: Survey,
    hidden: Survey,
    *,
    where: ArrayLike | None = None,
    edges: ArrayLike = (0, 1.5, 3, 5, 8, 180),
) -> GapScore:
    r"""Score the masked region of a result's mean against galaxies that the mask hid from it.

    With w for the hidden completeness times the result's selection and dipole, the prediction
    :math:`\hat y \propto w\,(1 + \hat\delta)` and a blank sky :math:`\bar y \propto w` are both scaled to
    the hidden total, so that only the pattern counts. The share of the variance explained is

    .. math:: R^2 = 1 - \frac{\sum (y - \hat y)^2 / w}{\sum (y - \bar y)^2 / w}.

    Its error comes from the scatter between patches 15° wide, and is NaN under five patches. It misses
    wider structures, so it can be a fifth too small. Methods scored on one sky share much of the scatter.

    Parameters
    ----------
    result, survey
        Any method's result, and the masked survey that it was made from.
    hidden : Survey
        Counts that go on behind the mask, such as `load_survey("2mass", masked=False)` or the second
        part of `hide_patches`. Only the pixels that it observes and `survey` does not are scored.
    where : (npix,) boolean array
        Score only these pixels: leave out any where dust or stars spoil the hidden counts.
    edges : array
        Bin i holds the pixels with edges[i] < `edge_distance` ≤ edges[i + 1], in degrees.

    Examples
    --------
    >>> import galdens
    >>> kept, hidden = galdens.validate.hide_patches(galdens.simulate.mock_survey(32, rng=0).survey, rng=0)
    >>> gap = galdens.validate.score_gap(galdens.wiener_filter(kept), kept, hidden)
    >>> gap.explained > 3 * gap.error
    True
    """
    check_match(result, survey, hidden)
    limits = blanks_as_nan(edges, "edges")
    if limits.ndim != 1 or limits.size < 2 or not np.all(np.diff(limits) > 0):
        raise InputError(f"edges are {limits.tolist()}: give two or more rising distances, in degrees.")
    scored = hidden.observed & ~survey.observed
    if where is not None:
        scored &= _region(where, "where", scored.size)
    counts = hidden.counts[scored]
    weight = (hidden.completeness * modulation(result))[scored]
    if not counts.any():
        raise InputError(
            "there are no galaxies to score behind the mask: give hidden counts that go on where the "
            "survey is masked, and a where that keeps some of them."
        )
    missed = _squared_residuals(counts, weight * (1 + result.mean[scored])) / weight
    total = _squared_residuals(counts, weight) / weight
    patch = coarse_pixels(survey.nside, _PATCHES)[scored]
    distance = edge_distance(survey.observed)[scored]

    bins = np.digitize(distance, limits, right=True) == np.arange(1, limits.size)[:, None]
    shares, errors = np.transpose([_r_squared(missed[part], total[part], patch[part]) for part in bins])
    distances = np.array([distance[part].mean() if total[part].any() else np.nan for part in bins])
    explained, error = _r_squared(missed, total, patch)
    return GapScore(explained, error, distances, shares, errors, bins.sum(axis=1))


def _squared_residuals(counts: NDArray, rate: NDArray) -> NDArray:
    """Those of the counts from a rate that is scaled to their total."""
    return (counts - rate * (counts.sum() / rate.sum())) ** 2


def _r_squared(missed: NDArray, total: NDArray, patch: NDArray) -> tuple[float, float]:
    """1 - Σ missed / Σ total, and its standard error. All three arrays are (pixels,).

    A ratio r = Σa / Σb of sums over n independent patches has the variance n/(n - 1) · Σ(a - r b)² / (Σb)².
    """
    if not total.any():
        return np.nan, np.nan
    top = np.bincount(patch, missed)
    bottom = np.bincount(patch, total)
    ratio = top.sum() / bottom.sum()
    patches = np.count_nonzero(bottom)
    if patches < _FEWEST_PATCHES:
        return float(1 - ratio), np.nan
    scatter = np.sum((top - ratio * bottom) ** 2) * patches / (patches - 1)
    return float(1 - ratio), float(np.sqrt(scatter) / bottom.sum())


def seam_ratio(delta: ArrayLike, observed: ArrayLike) -> float:
    """The variance of log(1 + δ) in the mask over that outside, averaged over maps.

    It is 1 for a true sky, but also for white noise of the right variance: `seam_test` is stricter.
    """
    maps = np.atleast_2d(delta)
    seen = np.asarray(observed, dtype=bool)
    if maps.shape[1:] != seen.shape or len(maps) == 0 or seen.all() or not seen.any():
        raise InputError("give maps and a mask of one nside, with both observed and masked pixels.")
    if not maps.min() > -1:
        raise InputError(
            "δ reaches -1 or is not finite, so it has no logarithm: give draws of M1 or the posterior."
        )
    return float(np.mean([z[~seen].var(dtype=float) / z[seen].var(dtype=float) for z in map(np.log1p, maps)]))
