"""A tracer's observed pixels, in groups of nearly the same error of the completeness.

The likelihood has special functions of the count and of that error. They are computed once for each distinct
count of a group, and looked up. A survey with no such error is one group.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.model.tracer import Tracer

# Within a group, the noise 1 / expected + e² of a typical pixel varies by this much in the logarithm, ±7%.
_GROUP_WIDTH = 0.15
_MOST_GROUPS = 6  # each adds a fixed cost to every gradient; beyond this number, they are made wider
# Pixels beyond this quantile of the error, which are slivers at an edge, join the last group.
_OUTLIERS = 0.99
_EMPTY_COUNT = 0.1  # stands in for 0 in a group's mean error, so that a group of empty pixels has one


@dataclass(frozen=True, kw_only=True)
class PixelGroup:
    """Some of a tracer's observed pixels."""

    place: slice | NDArray  # among the observed pixels
    error_variance: float  # their mean e²
    counts: NDArray
    rate: NDArray  # as in `Tracer`
    distinct_counts: NDArray[np.float64]
    repeats: NDArray  # of each distinct count
    row: NDArray[np.uint32]  # of each pixel's count in `distinct_counts`


def pixel_groups(tracer: Tracer, error_variance: NDArray) -> list[PixelGroup]:
    """The groups for this e² in each observed pixel."""
    if not error_variance.any():
        return [_group(tracer, slice(None), error_variance)]
    log_noise = np.log1p(error_variance * np.average(tracer.rate, weights=tracer.rate))
    log_noise = np.minimum(log_noise, np.quantile(log_noise, _OUTLIERS))
    log_noise -= log_noise.min()
    width = max(_GROUP_WIDTH, log_noise.max() / _MOST_GROUPS)
    labels = np.minimum(log_noise // width, _MOST_GROUPS - 1)
    if not labels.any():
        return [_group(tracer, slice(None), error_variance)]
    return [_group(tracer, np.flatnonzero(labels == label), error_variance) for label in np.unique(labels)]


def _group(tracer: Tracer, place: slice | NDArray, error_variance: NDArray) -> PixelGroup:
    counts = tracer.counts[place]
    distinct, row, repeats = np.unique(counts, return_inverse=True, return_counts=True)
    # The error adds about y² e² to the variance of a count, and this mean keeps the sum of that. The uniform
    # sky's rate would overstate it, since the e² of weights is lowest in the fullest pixels.
    leverage = np.maximum(counts.astype(float), _EMPTY_COUNT) ** 2
    return PixelGroup(
        place=place,
        error_variance=float(np.average(error_variance[place], weights=leverage)),
        counts=counts,
        rate=tracer.rate[place],
        distinct_counts=distinct.astype(float),
        repeats=repeats,
        row=row.astype(np.uint32),
    )
