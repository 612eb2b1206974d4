"""Checks of a filled gap: does it look like the sky outside, and does it predict the galaxies within?"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from galdens.errors import InputError
from galdens.methods.dictionaries import needlet_windows
from galdens.result import Reconstruction
from galdens.sphere.pixels import coarse_pixels, grid
from galdens.sphere.transforms import Sphere
from galdens.survey import Survey, blanks_as_nan, nside_of
from galdens.validate.holdout import check_match

SEAMLESS = 1.4  # the largest contrast that passes
_LOWEST_BAND = 32  # below this ℓ a gap holds too few waves, and a true sky would often fail
_PATCHES = 4  # the nside of the patches, 15° wide, between which a score's scatter is measured


def _region(values: ArrayLike, name: str, size: int | None = None) -> NDArray[np.bool_]:
    region = blanks_as_nan(values, name) > 0
    if 12 * nside_of(region, name) ** 2 != (size or region.size):
        raise InputError(f"{name} has {region.size} pixels: give {size}, as the map has.")
    return region


def edge_distance(observed: ArrayLike) -> NDArray[np.float64]:
    """The degrees from each pixel's centre to that of the nearest observed pixel: (npix,) → (npix,)."""
    seen = _region(observed, "observed")
    if not seen.any():
        raise InputError("nothing is observed: give a mask with some pixels above 0.")
    vectors, distance = grid(nside_of(seen)).pix2vec(np.arange(seen.size)), np.zeros(seen.size)
    distance[~seen] = np.degrees(2 * np.arcsin(KDTree(vectors[seen]).query(vectors[~seen])[0].clip(0, 2) / 2))
    return distance


@dataclass(frozen=True)
class Seam:
    """How a filled gap differs from the observed sky. Every ratio is near 1 if it does not.

    Attributes
    ----------
    ell : (bands,) array
        The centre of each band. Bands are an octave apart, and the last takes all finer scales too.
    ratios : (bands,) array
        The variance of each band in the gap, over that outside.
    step : float
        The square of the mean difference between neighbours across the edge, over that of observed ones.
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
    r"""Ask whether a gap can be told from the observed sky, at any scale or at its edge.

    Each map is split into needlet bands :math:`x_j`, from ℓ = 32 up, and each band gives

    .. math:: r_j = \langle x_j^2 \rangle_\text{gap} \,/\, \langle x_j^2 \rangle_\text{observed}.

    White noise has too much power in the fine bands, and a smooth fill too little. A sky of the right
    spectrum that ignores its surroundings has the right ratios, and fails by its step at the edge.

    Parameters
    ----------
    maps : (npix,) or (n, npix) array
        Full-sky maps, such as `result.draws`. Several are pooled. The limit of 1.4 suits a gap as large
        as the Milky Way's, at nside 16 or more. In a smaller one, see how a mock's true sky fares.
    observed : (npix,) boolean array
        The pixels outside the gap.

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
        raise InputError("a seam needs at least one map, finite on the whole sky: give a filled map.")
    sphere = Sphere(nside_of(skies[0]))
    seen = _region(observed, "observed", sphere.npix)
    # Each pixel's four neighbours along a side, and how many of the pair are observed.
    beside = grid(sphere.nside).neighbors(np.arange(sphere.npix))[:, ::2]
    pairs = seen[beside].astype(np.int8) + seen[:, None]
    if not (pairs == 1).any() or not (pairs == 2).any():
        raise InputError("a seam needs an edge: give a mask with both observed and masked regions.")

    windows = needlet_windows(sphere.lmax) ** 2
    ell = sphere.lmax / 2.0 ** np.arange(len(windows))[::-1]
    used = ell >= min(_LOWEST_BAND, sphere.lmax)
    sums = np.zeros((used.sum() + 1, 2))
    for sky in skies - skies.mean(axis=1, keepdims=True):
        harmonics = sphere.analysis(sky)
        bands = [sphere.synthesis(harmonics * window[sphere.ell]) for window in windows[used][:-1]]
        bands.append(sky - sphere.synthesis(harmonics * (1 - windows[-1])[sphere.ell]))
        sums[:-1] += [[np.mean(band[~seen] ** 2), np.mean(band[seen] ** 2)] for band in bands]
        jumps = np.abs(sky[beside] - sky[:, None])  # not squared yet: one cluster on the edge would rule
        sums[-1] += jumps[pairs == 1].mean() ** 2, jumps[pairs == 2].mean() ** 2
    if not sums[-1, 1] > 0:
        raise InputError("the observed sky is flat, so there is nothing to match: give a map with structure.")
    *ratios, step = sums[:, 0] / sums[:, 1]
    return Seam(ell[used], np.array(ratios), float(step))


@dataclass(frozen=True)
class GapScore:
    """How much a filled gap knows of the galaxies hidden in it.

    Attributes
    ----------
    explained, error : float
        The share of the hidden counts' variance that the map explains, and its standard error.
        A blank gap scores 0, and invented structure less. Shot noise keeps even the true sky below 1.
    distance : (bins,) array
        The mean distance from the observed sky in each bin, in degrees. NaN if the bin is empty.
    by_distance, errors : (bins,) arrays
        The share explained in each bin, and its standard error.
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
    r"""Score the gap of a result's mean against galaxies that the mask hid from it.

    The prediction :math:`\hat y \propto w\,(1 + \hat\delta)` and a blank sky :math:`\bar y \propto w` are
    both scaled to the hidden total, so that only the pattern counts. The share explained is

    .. math:: 1 - \frac{\sum (y - \hat y)^2 / w}{\sum (y - \bar y)^2 / w}.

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
    counts, weight = hidden.counts[scored], hidden.completeness[scored]
    if not counts.any():
        raise InputError(
            "there are no galaxies to score behind the mask: give hidden counts that go on where the "
            "survey is masked, and a where that keeps some of them."
        )
    missed, total = (
        (counts - rate * (counts.sum() / rate.sum())) ** 2 / weight
        for rate in (weight * (1 + result.mean[scored]), weight)
    )
    patch, distance = coarse_pixels(survey.nside, _PATCHES)[scored], edge_distance(survey.observed)[scored]

    def summary(part: NDArray | slice) -> tuple[float, float, float]:
        if not total[part].any():
            return np.nan, np.nan, np.nan
        top, bottom = (np.bincount(patch[part], values[part]) for values in (missed, total))
        ratio, patches = top.sum() / bottom.sum(), np.count_nonzero(bottom)
        scatter = np.sum((top - ratio * bottom) ** 2) * patches / (patches - 1) if patches >= 5 else np.nan
        return float(1 - ratio), float(np.sqrt(scatter) / bottom.sum()), distance[part].mean()

    bins = np.digitize(distance, limits, right=True) == np.arange(1, limits.size)[:, None]
    shares, errors, distances = np.transpose([summary(part) for part in bins])
    return GapScore(*summary(slice(None))[:2], distances, shares, errors, bins.sum(axis=1))


def seam_ratio(delta: ArrayLike, observed: ArrayLike) -> float:
    """The variance of log(1 + δ) in the mask over that outside, averaged over maps.

    It is 1 if there is no seam, but also for white noise of the right variance: `seam_test` is stricter.
    """
    maps, seen = np.atleast_2d(delta), np.asarray(observed, dtype=bool)
    if maps.shape[1:] != seen.shape or len(maps) == 0 or seen.all() or not seen.any():
        raise InputError("a seam needs maps and a mask of one nside, with both observed and masked pixels.")
    if not maps.min() > -1:
        raise InputError(
            "δ reaches -1 or is not finite, so it has no logarithm: give draws of M1 or the posterior."
        )
    return float(np.mean([z[~seen].var(dtype=float) / z[seen].var(dtype=float) for z in map(np.log1p, maps)]))
