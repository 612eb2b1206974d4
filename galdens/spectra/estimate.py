"""From fields to `Bands`: the measurement, its windows and its covariance."""

from collections.abc import Sequence

import numpy as np

from galdens.runtime.workers import Pool, Progress, count_workers
from galdens.spectra.bands import Bands
from galdens.spectra.covariance import bandpower_covariance
from galdens.spectra.fields import Field, GalaxyField
from galdens.spectra.pseudo import Estimator
from galdens.spectra.tools import Edges
from galdens.systematics.regression import Fit


def regressed_field(fit: Fit) -> GalaxyField:
    """A survey's field, with the selection and the typical power that its regression gives."""
    signal = fit.spectrum.smooth[fit.sphere.lmax // 2] / fit.sphere.area
    return GalaxyField(fit.survey, fit.expected, fit.maps, signal)


def estimate_bands(
    fields: Sequence[Field],
    edges: Edges,
    seed: int,
    workers: int | None,
    mocks: int | None = None,
    progress: Progress = None,
) -> Bands:
    """The bandpowers of all pairs of these fields."""
    with Pool(count_workers(workers), workers, None) as pool:
        estimator = Estimator(fields, np.array(edges))
        covariance = bandpower_covariance(estimator, seed, pool, mocks, progress)
        mean = estimator.measure()
    mock = any(field.survey.mock for field in estimator.galaxies)
    return Bands(estimator.edges, mean, covariance, estimator.windows, estimator.theory_windows, mock)


class DeferredBands:
    """Estimates the bandpowers when it is first called, and then lets go of the fields."""

    def __init__(self, fields: Sequence[Field], edges: Edges, seed: int, workers: int) -> None:
        self._job: tuple[Sequence[Field], Edges, int, int] | None = (fields, edges, seed, workers)

    def __call__(self, sample: int | None = None) -> Bands:
        """The bandpowers of every spectrum, or those of one sample with itself."""
        job = self._job
        if job is not None:
            self._bands = estimate_bands(*job)
            self._job = None
        return self._bands if sample is None else self._bands.of(sample, sample)
