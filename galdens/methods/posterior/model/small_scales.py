"""Completes a tracer's density with its small-scale factor g, which the sampler has integrated out.

The counts see g ε, where ε is the error of the completeness (see `GammaMixture.with_error`). Each component
of g is the sum of two independent gammas, of which the counts see only the first:

    g | y ~ Gamma(k' + y, s / (1 + s' rate)) + Gamma(k - k', s).

Here k and s are the component's shape and scale, and k' and s' are those of g ε. Without an error they are
the same, and the second gamma vanishes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.model.block import Realisation
from galdens.methods.posterior.model.gamma_mixture import GammaMixture
from galdens.methods.posterior.model.kernels import factor_moments, wide_probability
from galdens.methods.posterior.model.pixel_groups import PixelGroup
from galdens.methods.posterior.model.tracer import Tracer

_CHUNK = 50_000  # pixels, whose work arrays stay in the processor's cache


@dataclass(frozen=True, kw_only=True)
class SmallScaleFactor:
    """The factor g of the tracer number `index` in a `Realisation`. Its prior is `mixture`."""

    index: int
    tracer: Tracer
    mixture: GammaMixture
    error_variance: NDArray  # e² in each observed pixel
    groups: Sequence[PixelGroup]

    def density_moments(self, realisation: Realisation) -> NDArray[np.float32]:
        """The mean and the mean square of the density over g, given the counts: (2, npix)."""
        smooth = np.exp(realisation.log_density[self.index])
        moments = np.empty((2, len(smooth)), np.float32)
        moments[:] = self.mixture.moments()
        for group in self.groups:
            pixels, rate = self._pixels_and_rate(realisation, smooth, group)
            seen = self.mixture.with_error(group.error_variance)
            moments[0, pixels], moments[1, pixels] = factor_moments(
                group.counts,
                rate,
                self._wide_probability(seen, group, rate),
                seen.for_kernels(rate.dtype.type),
                self.mixture.for_kernels(rate.dtype.type),
            )
        moments *= smooth
        moments[1] *= smooth
        return moments

    def draw_density(self, realisation: Realisation) -> NDArray[np.float32]:
        """The density with one draw of g, given the counts: (npix,)."""
        rng = realisation.rng
        smooth = np.exp(realisation.log_density[self.index])
        density = np.empty(len(smooth), np.float32)
        density[self.tracer.masked] = self.mixture.draw(len(smooth) - len(self.tracer.pixels), rng)
        for group in self.groups:
            pixels, rate = self._pixels_and_rate(realisation, smooth, group)
            seen = self.mixture.with_error(group.error_variance)
            probability = self._wide_probability(seen, group, rate)
            for start in range(0, len(pixels), _CHUNK):
                part = slice(start, start + _CHUNK)
                density[pixels[part]] = self._draw(
                    seen, group.counts[part], rate[part], probability[part], rng
                )
        density *= smooth
        return density

    def _pixels_and_rate(
        self, realisation: Realisation, smooth: NDArray, group: PixelGroup
    ) -> tuple[NDArray, NDArray]:
        pixels = self.tracer.pixels[group.place]
        return pixels, realisation.rate[self.index][group.place] * smooth.take(pixels)

    def _wide_probability(self, seen: GammaMixture, group: PixelGroup, rate: NDArray) -> NDArray:
        narrow, wide = seen.constants(group.distinct_counts)
        log_odds = (wide - narrow).astype(rate.dtype).take(group.row)
        return wide_probability(group.counts, rate, log_odds, seen.for_kernels(rate.dtype.type))

    def _draw(
        self,
        seen: GammaMixture,
        counts: NDArray,
        rate: NDArray,
        probability: NDArray,
        rng: np.random.Generator,
    ) -> NDArray[np.float32]:
        """The formula above, for pixels with this `probability` of the wide component."""
        component = (rng.random(len(counts), np.float32) >= 1 - probability).view(np.uint8)

        def chosen(pair: NDArray) -> NDArray[np.float32]:
            return pair.ravel().astype(np.float32).take(component)

        scale = chosen(self.mixture.scale)
        factor = rng.standard_gamma((counts + chosen(seen.shape)).astype(np.float32), dtype=np.float32)
        factor *= scale / (1 + chosen(seen.scale) * rate)
        unseen_shape = self.mixture.shape - seen.shape
        if unseen_shape.any():
            factor += scale * rng.standard_gamma(chosen(unseen_shape), dtype=np.float32)
        return factor
