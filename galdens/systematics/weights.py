"""Weights and randoms as completeness: the counts stay whole, and the added noise is the completeness's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, warn
from galdens.sphere.pixels import grid
from galdens.sphere.points import Sketch
from galdens.survey import nside_of
from galdens.systematics.completeness_noise import NEIGHBOURS, variance_from_randoms, variance_from_weights

_TOLERATED_LOSS = 0.01  # the share of the galaxies that may lie where no random does, as on a ragged edge

# Two sets of randoms are uneven from this ratio of their densities, if it is this many standard errors above
# 1. A set is judged only if it stands for this many galaxies.
_UNEVEN_RATIO = 1.15
_UNEVEN_ERRORS = 4
_LEAST_GALAXIES = 25


class Binned(NamedTuple):
    """A survey's RING maps (npix,), before they are checked."""

    counts: NDArray  # the galaxies kept
    completeness: NDArray[np.float64]
    hidden: NDArray[np.float64]  # the galaxies that the footprint hides
    # The relative variance of the completeness, from each of its two causes.
    weights_variance: NDArray[np.float64] | float = 0.0
    randoms_variance: NDArray[np.float64] | float = 0.0
    # What tells whether another survey has the same points.
    galaxies: Sketch | None = None
    randoms: Sketch | None = None
    randoms_label: str = ""


class WeightSums(NamedTuple):
    """RING maps (npix,) of Σw and Σw² over the points in each pixel."""

    weights: NDArray[np.float64]
    squares: NDArray[np.float64]


def add_maps(parts: Sequence[Binned]) -> Binned:
    """The sum of maps of the same sky, or of parts of the sky that do not overlap."""
    counts = np.sum([part.counts for part in parts], axis=0)
    completeness = np.sum([part.completeness for part in parts], axis=0)
    hidden = np.sum([part.hidden for part in parts], axis=0)
    if all(np.array_equal(part.completeness, parts[0].completeness) for part in parts):
        return Binned(counts, parts[0].completeness, hidden)
    if np.max(completeness) > 1 + 1e-6:
        raise InputError("the count maps overlap in part: give them one footprint, or none in common.")
    return Binned(counts, completeness, hidden)


def select(binned: Binned, randoms: WeightSums | None, galaxies: WeightSums | None) -> Binned:
    """Completeness ∝ area / mean weight, at most 1. The area is that of the randoms, if there are any."""
    area = binned.completeness
    if randoms is not None:
        area = randoms.weights * (binned.completeness > 0)
    lost = np.where(area == 0, binned.counts, 0)  # with no randoms, or too thin a sliver of the mask
    if randoms is not None and lost.sum() > _TOLERATED_LOSS * binned.counts.sum():
        warn(
            f"{lost.sum():,.0f} of the {binned.counts.sum():,.0f} galaxies lie in pixels with no randoms, "
            "and are masked: check that the randoms cover the same sky, and are enough."
        )
    counts = binned.counts - lost
    selected = Binned(counts, area, binned.hidden + lost)
    if not counts.any() or (randoms is None and galaxies is None):
        return selected

    completeness = area
    if randoms is not None:
        selected = selected._replace(randoms_variance=variance_from_randoms(*randoms))
    if galaxies is not None:
        completeness = area / _mean_weight(counts, galaxies.weights, area > 0)
        selected = selected._replace(weights_variance=variance_from_weights(counts, *galaxies, area > 0))
    return selected._replace(completeness=completeness / completeness.max())


def _mean_weight(counts: NDArray, weighted: NDArray, observed: NDArray) -> NDArray[np.float64]:
    """That of each pixel's galaxies or, where it has none, of those in the nearest pixels that do."""
    from scipy.spatial import KDTree

    mean = np.where(counts > 0, weighted / np.maximum(counts, 1), 1)
    filled = np.flatnonzero(counts)
    empty = np.flatnonzero(observed & (counts == 0))
    if empty.size:
        centres = grid(nside_of(counts)).pix2vec
        tree = KDTree(centres(filled), compact_nodes=False)
        _, found = tree.query(centres(empty), range(1, min(NEIGHBOURS, filled.size) + 1))
        nearest = filled[found]
        mean[empty] = weighted[nearest].sum(axis=1) / counts[nearest].sum(axis=1)
    return mean


def uneven_randoms(galaxies: NDArray, parts: NDArray) -> tuple[int, int, float] | None:
    """The densest and the thinnest of several sets of randoms, and their ratio, if the galaxies differ less.

    `galaxies` (npix,) and `parts` (sets, npix) are coarse maps. Each set is judged by the sum of all the
    sets on its own sky, so sets that share their sky may be of any size.
    """
    total = parts.sum(axis=0)
    galaxies_of = parts @ (galaxies / np.where(total > 0, total, 1))  # the number that each set stands for
    judged = np.flatnonzero(galaxies_of >= _LEAST_GALAXIES)
    if judged.size < 2:
        return None
    sizes = parts.sum(axis=1)[judged]
    per_galaxy = sizes / galaxies_of[judged]
    per_area = (parts @ total)[judged] / sizes
    dense = per_galaxy.argmax()
    thin = per_galaxy.argmin()
    ratio = per_galaxy[dense] / per_galaxy[thin]
    error = np.sqrt(1 / galaxies_of[judged[dense]] + 1 / galaxies_of[judged[thin]])
    # Clustering changes the ratio too, but leaves the density of the randoms as it is.
    if min(ratio, per_area[dense] / per_area[thin]) < _UNEVEN_RATIO or np.log(ratio) < _UNEVEN_ERRORS * error:
        return None
    return int(judged[dense]), int(judged[thin]), float(ratio)
