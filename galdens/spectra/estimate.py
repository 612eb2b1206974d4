"""From catalogues, surveys and outside maps to `Bands`: the measurement, its windows and its covariance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from galdens.catalogue import Catalogue
from galdens.errors import InputError, check_flag, check_integer, warn
from galdens.footprint import warn_of_small_footprint
from galdens.runtime.seeds import Seed, seed_of
from galdens.runtime.stages import Stages
from galdens.runtime.workers import Pool, Progress, cores, count_workers
from galdens.skymap import SkyMap
from galdens.spectra import covariance
from galdens.spectra.bands import Bands, MapLabel
from galdens.spectra.fields import Field, GalaxyField, weight_overlap
from galdens.spectra.mock_model import Theory
from galdens.spectra.partial_pixels import warn_of_partial_pixels
from galdens.spectra.point_fields import PointField, RotatedMapField, sphere_for
from galdens.spectra.pseudo import Estimator
from galdens.spectra.regridding import MapField
from galdens.spectra.tools import Edges, padded
from galdens.spectra.tracers import Tracers, check_size, check_size_of_points
from galdens.survey import Survey
from galdens.systematics.anomalies import warn_of_hot_pixels
from galdens.systematics.null_tests import warn_of_trends
from galdens.systematics.regression import Fit, fit_selection, warn_if_collinear

_MOST_MOCKS = 100_000
_REGIONS = (16, 1024)  # of a jackknife: fewer measure no error to better than a fifth


def measure_bands(
    surveys: Catalogue | Survey | Sequence[Catalogue | Survey | SkyMap],
    *,
    edges: Edges | None = None,
    dipole: bool = False,
    theory: ArrayLike | Mapping[tuple[int, int], ArrayLike] | None = None,
    mocks: int | None = None,
    jackknife: int | None = None,
    rng: Seed = None,
    workers: int | None = None,
    progress: Progress = None,
) -> Bands:
    r"""Measure the auto- and cross-spectra of galaxies and outside maps as bandpowers, with no MCMC.

    They are pseudo-C_ℓ estimates with the mode coupling undone. Each sample's templates are regressed out and
    deprojected, and its shot noise and the noise of its weights and randoms are subtracted, so that

    .. math:: \langle \mathrm{mean}_b \rangle = \sum_\ell \mathrm{theory\_windows}_{b\ell}\; C_\ell.

    A `Catalogue` is transformed as points, which is right on any footprint. The pixels of a `Survey` are good
    enough if few of them are partly covered. The covariance is that of all the spectra together, and by
    default includes their non-Gaussian part.

    Parameters
    ----------
    surveys : Catalogue or Survey, or a list of either and of SkyMap
        The galaxy samples come first, in one frame. Catalogues may share galaxies and randoms. Surveys need
        one nside, and **no galaxy in common**. Each outside map is correlated with each sample.
    edges : list of int
        Band i is edges[i] ≤ ℓ < edges[i + 1]. By default the bands grow by 40%, from ℓ = 2 to 2·nside. For
        catalogues they end where about ten galaxies are left for each mode, and at 512 at the latest. A
        cross-spectrum has only the bands that its map resolves.
    dipole : bool
        Whether to deproject a dipole from each sample.
    theory : array, or dict of arrays
        The spectrum whose covariance is wanted, as C_ℓ from ℓ = 0 with no noise. For several tracers, give
        ``{(0, 0): cl, ...}``. A spectrum that is not stated is fitted to the data, so a low sky then gets
        small errors.
    mocks : int
        The mocks behind the covariance: by default 400 up to ℓ = 128, and down to 56 for finer bands. Many
        spectra or bands get more. An error is itself uncertain by up to 1/√(2·mocks). With 0, the covariance
        is that of the Gaussian formula alone.
    jackknife : int
        Take the covariance from this many regions of the data, and not from mocks.
    rng : int or numpy.random.Generator
        The seed of the mocks. Only the covariance depends on it.
    workers : int
        The cores to use.
    progress : callable
        Called with the mocks done, and their number. Once a run has taken two seconds, each of its other
        stages counts its own steps in the same way.

    Returns
    -------
    Bands
        `bands.of(i, j)` is the spectrum of the tracers at those places in the list.

    References
    ----------
    Alonso, Sanchez & Slosar (2019), arXiv:1809.09603; Wolz, Alonso & Nicola (2024), for catalogues.

    Examples
    --------
    >>> from galdens.simulate import mock_survey
    >>> mock = mock_survey(8, mean_count=200, rng=0)
    >>> bands = measure_bands([mock.survey, SkyMap(mock.delta, None, "galactic")], edges=[2, 8, 17], rng=0)
    >>> bands.pairs
    [(0, 0), (0, 1)]
    >>> np.round(bands.of(0, 1).mean / bands.of(0, 0).mean)
    array([1., 1.])
    """
    tracers = Tracers.given(surveys)
    limits = tracers.edges(edges)
    dipole = check_flag("dipole", dipole)
    errors = Errors.given(tracers.theory(theory, limits[-1] - 1), mocks, jackknife, seed_of(rng))
    stages = Stages(progress)

    with cores(workers):
        if tracers.surveys:
            fields = _fields_of_surveys(tracers, limits, dipole, workers, stages)
        else:
            fields = _fields_of_catalogues(tracers, limits, dipole, workers, stages)
        _check_overlap_of_maps(tracers, fields)
        estimator = Estimator(fields, limits, stages)
    for i, j in estimator.disjoint:
        warn(
            f"{tracers.called(i)} and {tracers.called(j)} have next to no sky in common, so their "
            "cross-spectrum is left out."
        )
    bands = _with_covariance(estimator, errors, workers, stages)
    labels = tuple(MapLabel(sky.name, sky.quantity, sky.unit) for sky in tracers.maps)
    return replace(bands, maps=labels, mock=bands.mock or any(sky.mock for sky in tracers.maps))


@dataclass(frozen=True)
class Errors:
    """How the covariance is to be found."""

    seed: int
    theory: Theory = field(default_factory=dict)
    mocks: int | None = None
    jackknife: int | None = None

    @classmethod
    def given(cls, theory: Theory, mocks: int | None, jackknife: int | None, seed: int) -> "Errors":
        """The choice that the keywords make, if they make one."""
        if mocks is not None:
            mocks = check_integer("mocks", mocks, 0, _MOST_MOCKS)
        if jackknife is not None:
            jackknife = check_integer("jackknife", jackknife, *_REGIONS)
            if theory or mocks:
                raise InputError(
                    "a jackknife takes the covariance from the data alone: drop theory and mocks."
                )
        return cls(seed, theory, mocks, jackknife)


def _fields_of_surveys(
    tracers: Tracers, edges: Edges, dipole: bool, workers: int | None, stages: Stages
) -> list[Field]:
    nside = tracers.surveys[0].nside
    templates = sum(len(survey.templates) for survey in tracers.surveys)
    check_size(nside, len(tracers.surveys), len(tracers.maps), templates=templates, workers=workers)
    fields: list[Field] = []
    for survey in stages.through("selection", tracers.surveys):
        warn_of_hot_pixels(survey)
        fit = fit_selection(survey, dipole=dipole, generous=True)
        fields.append(regressed_field(fit))
        _warn_of_selection(fit)
        warn_of_partial_pixels(fit, edges)
        del fit
    frame = str(tracers.surveys[0].frame)
    return fields + [MapField(sky, nside, frame) for sky in stages.through("maps", tracers.maps)]


def _fields_of_catalogues(
    tracers: Tracers, edges: Edges, dipole: bool, workers: int | None, stages: Stages
) -> list[Field]:
    sphere = sphere_for(tracers.catalogues, int(edges[-1]) - 1)
    check_size_of_points(tracers, sphere, workers)
    fields: list[Field] = []
    for catalogue in stages.through("points", tracers.catalogues):
        points = PointField(catalogue, sphere, dipole=dipole)
        fields.append(points)
        _warn_of_selection(points.fit)
    frame = str(tracers.catalogues[0].frame)
    return fields + [RotatedMapField(sky, sphere, frame) for sky in stages.through("maps", tracers.maps)]


def _warn_of_selection(fit: Fit) -> None:
    warn_if_collinear(fit)
    warn_of_trends(fit)
    warn_of_small_footprint(fit.survey)


def _check_overlap_of_maps(tracers: Tracers, fields: Sequence[Field]) -> None:
    samples = len(tracers.samples)
    for k in range(samples, len(fields)):
        if not any(weight_overlap(field, fields[k]) for field in fields[:samples]):
            raise InputError(
                f"{tracers.called(k)} has no sky in common with the galaxies: check the frame and the "
                "mask of each."
            )


def regressed_field(fit: Fit) -> GalaxyField:
    """A survey's field, with the selection and the typical power that its regression gives."""
    signal = fit.spectrum.smooth[fit.sphere.lmax // 2] / fit.sphere.area
    return GalaxyField(fit.survey, fit.expected, fit.maps, signal)


def _with_covariance(estimator: Estimator, errors: Errors, workers: int | None, stages: Stages) -> Bands:
    length = estimator.theory_windows.shape[1]
    theory = {pair: padded(cl, length) for pair, cl in errors.theory.items() if pair in estimator.pairs}
    with Pool(count_workers(workers), workers, None) as pool:
        if errors.jackknife is not None:
            matrix = covariance.from_jackknife(estimator, errors.jackknife, stages)
        elif errors.mocks == 0:
            matrix = covariance.from_formula(estimator, theory, stages)
        else:
            matrix = covariance.from_mocks(estimator, theory, errors.mocks, errors.seed, pool, stages)
        covariance.warn_if_errors_follow_scatter(estimator, matrix, theory)
        mean = estimator.measure()
    return Bands(
        estimator.edges,
        mean,
        matrix,
        estimator.windows,
        estimator.theory_windows,
        mock=any(field.mock for field in estimator.galaxies),
        pairs=estimator.pairs,
        lengths=estimator.lengths,
    )


class DeferredBands:
    """Estimates the bandpowers when it is first called, and then lets go of the fields."""

    def __init__(self, fields: Sequence[Field], edges: Edges, seed: int, workers: int) -> None:
        self._job: tuple[Sequence[Field], Edges, int, int] | None = (fields, edges, seed, workers)

    def __call__(self, sample: int | None = None) -> Bands:
        """The bandpowers of every spectrum, or those of one sample with itself."""
        job = self._job
        if job is not None:
            fields, edges, seed, workers = job
            with cores(workers):  # a result file holds every pair
                estimator = Estimator(fields, np.array(edges), every_pair=True)
            self._bands = _with_covariance(estimator, Errors(seed), workers, Stages())
            self._job = None
        return self._bands if sample is None else self._bands.of(sample, sample)
