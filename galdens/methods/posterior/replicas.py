"""Band powers of the counts, with the covariance that they have over other skies of the fitted model."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.model import Model
from galdens.runtime.seeds import stream
from galdens.runtime.workers import Pool
from galdens.spectra.bands import Bands
from galdens.spectra.fields import GalaxyField
from galdens.spectra.pseudo import Estimator

_REPLICAS, _PER_BAND = 400, 10  # the least number of skies, in all and for each band power
_BATCH = 25


class BandMaker:
    """Makes the band powers when first called, at about the cost of 2,000 transforms a sample."""

    def __init__(
        self, model: Model, parameters: NDArray, edges: Sequence[int], seed: int, workers: int
    ) -> None:
        self._job: tuple | None = model, parameters.astype(np.float32), np.array(edges), seed, workers

    def __call__(self, sample: int | None = None) -> Bands:
        """Every spectrum's, or one sample's own."""
        if (job := self._job) is not None:
            self._bands, self._job = _measure(*job), None
        return self._bands if sample is None else self._bands.of(sample, sample)


def _measure(model: Model, parameters: NDArray, edges: NDArray, seed: int, workers: int) -> Bands:
    with Pool(workers, workers, None) as pool:
        canvas, sphere = model.paint(parameters, stream(seed, 6), fresh=True), model.sphere
        signal = np.diag(canvas.covariance[sphere.lmax // 2]) / sphere.area
        fields = [
            GalaxyField(sample.survey, rate, terms, signal[i] + canvas.trace[f"{i}/small_scale_variance"])
            for i, (sample, rate, terms) in enumerate(
                zip(model.samples, canvas.rate, canvas.terms, strict=True)
            )
        ]
        estimator = Estimator(fields, edges)
        mean = estimator([sample.counts for sample in model.samples])
        batches = range(-(-max(_REPLICAS, _PER_BAND * len(mean)) // _BATCH))
        others = np.vstack(
            list(pool.map(_replicas, [(model, parameters, estimator, seed, k) for k in batches]))
        )
    # The inverse of a sample covariance is too large by this factor (Hartlap, Simon & Schneider 2007).
    covariance = np.atleast_2d(np.cov(others.T)) * (len(others) - 1) / (len(others) - len(mean) - 2)
    return Bands(edges, mean, covariance, estimator.windows, estimator.theory_windows)


def _replicas(model: Model, parameters: NDArray, estimator: Estimator, seed: int, batch: int) -> NDArray:
    """The band powers of new skies, observed as the real one was."""
    rng, rows = stream(seed, 7, batch), []
    for _ in range(_BATCH):
        canvas, counts = model.paint(parameters, rng, fresh=True), []
        for i, sample in enumerate(model.samples):
            density = np.exp(canvas.log_density[i, sample.pixels]) * canvas.factor[i].law.draw(
                len(sample.pixels), rng
            )
            rate = canvas.rate[i] * density
            counts.append(rng.poisson(rate * (sample.counts.sum(dtype=float) / rate.sum(dtype=float))))
        rows.append(estimator(counts))
    return np.array(rows)
