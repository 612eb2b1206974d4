"""The error of the completeness that several tracers share, as when they have the same randoms.

It multiplies their rates by one log-normal factor of mean 1 in each pixel. That factor belongs to the
observation and not to δ: without it, the shared noise would pass for a cross-spectrum.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.model.block import Realisation
from galdens.methods.posterior.model.tracer import CommonPixels, Tracer
from galdens.methods.posterior.model.white_latents import WhiteLatents
from galdens.survey import Survey

_NEGLIGIBLE = 1e-6  # of a tracer's error variance: what rounding leaves once it has all been shared


def split_errors(surveys: Sequence[Survey]) -> tuple[list[NDArray], list[NDArray]]:
    """Each survey's errors of the completeness on its observed pixels, as a shared and an own part.

    Returns
    -------
    loadings : n arrays (k, observed)
        The standard deviation of the log rate that each of the k shared errors causes.
    own_variance : n arrays (observed,)
        The e² that is left.
    """
    whole = [np.log1p(survey.completeness_error[survey.observed] ** 2) for survey in surveys]
    left = [each.copy() for each in whole]
    loadings: list[list[NDArray]] = [[] for _ in surveys]
    for label in _shared_labels(surveys):
        # The halves of a survey share its whole error, which includes that of its randoms: so the largest
        # error comes first, and none takes more than is left.
        parts = []
        for survey, available in zip(surveys, left, strict=True):
            error = survey.shared_errors.get(label, np.zeros(survey.counts.size))
            parts.append(np.minimum(np.log1p(error[survey.observed] ** 2), available))
        sharing = [part.sum() > _NEGLIGIBLE * total.sum() for part, total in zip(parts, whole, strict=True)]
        if sum(sharing) > 1:
            for i, part in enumerate(parts):
                loadings[i].append(np.sqrt(part))
                left[i] -= part
    stacked = [np.reshape(rows, (len(rows), len(total))) for rows, total in zip(loadings, whole, strict=True)]
    return stacked, [np.expm1(each) for each in left]


def _shared_labels(surveys: Sequence[Survey]) -> list[str]:
    sizes = {label: error.sum() for survey in surveys for label, error in survey.shared_errors.items()}
    return sorted(sizes, key=lambda label: (-sizes[label], label))


class SharedErrors(WhiteLatents):
    """The log rate of tracer i gains Σ_k (σ_ik e_k - σ_ik² / 2). `loadings` are the σ of `split_errors`."""

    name = "shared errors"

    def __init__(self, tracers: Sequence[Tracer], loadings: Sequence[NDArray]) -> None:
        common = CommonPixels(tracers)
        by_error = [common.stack(maps) for maps in zip(*loadings, strict=True)]
        super().__init__(common, np.array(by_error, tracers[0].rate.dtype))
        self.offset = -np.sum(self.loadings**2, axis=0) / 2

    def realise(self, x: NDArray, realisation: Realisation) -> None:
        if realisation.from_prior:
            x = realisation.rng.standard_normal(self.latent_size, np.float32)
        log_factors = [np.zeros_like(rate) for rate in realisation.rate]
        self.common.add_to(log_factors, self.log_factors(x))
        for i, log_factor in enumerate(log_factors):
            realisation.rate[i] = realisation.rate[i] * np.exp(log_factor)
