"""From surveys and outside maps to `Bands`: the measurement, its windows and its covariance."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, check_flag, check_integer
from galdens.footprint import warn_of_small_footprint
from galdens.runtime.memory import check_fits_in_memory
from galdens.runtime.seeds import Seed, seed_of
from galdens.runtime.workers import Pool, Progress, cores, count_workers
from galdens.skymap import SkyMap
from galdens.spectra.bands import Bands, MapLabel
from galdens.spectra.covariance import bandpower_covariance
from galdens.spectra.fields import Field, GalaxyField
from galdens.spectra.mixing import weight_overlap
from galdens.spectra.pseudo import Estimator
from galdens.spectra.regridding import MapField
from galdens.spectra.tools import Edges, band_edges, check_edges
from galdens.survey import Survey, check_samples
from galdens.systematics.null_tests import warn_of_trends
from galdens.systematics.regression import Fit, fit_selection, warn_if_collinear

_LEAST_NSIDE = 2  # a map of twelve pixels has no band from ℓ = 2 to fit
_MOST_BANDPOWERS = 5000  # their covariance takes twice as many mocks, and a likelihood could not use more
_MOST_MOCKS = 100_000

# Peak bytes a pixel: once, for each survey, map and template, and for each tracer in each task in flight.
_BYTES_ONCE = 100
_BYTES_OF_SURVEY = 110
_BYTES_OF_MAP = 30
_BYTES_OF_TEMPLATE = 25
_BYTES_IN_TASK = 45


def measure_bands(
    surveys: Survey | Sequence[Survey | SkyMap],
    *,
    edges: Edges | None = None,
    dipole: bool = False,
    mocks: int | None = None,
    rng: Seed = None,
    workers: int | None = None,
    progress: Progress = None,
) -> Bands:
    r"""Measure the auto- and cross-spectra of surveys and outside maps as bandpowers, with no MCMC.

    They are pseudo-C_ℓ estimates with the mode coupling undone. Each survey's templates are regressed out and
    deprojected, and its shot noise and the noise of its weights and randoms are subtracted, so that

    .. math:: \langle \mathrm{mean}_b \rangle = \sum_\ell \mathrm{theory\_windows}_{b\ell}\; C_\ell.

    The covariance is that of all the spectra together, and includes their non-Gaussian part.

    Parameters
    ----------
    surveys : Survey, or list of Survey and SkyMap
        The surveys come first. They need one nside and frame, and **no galaxy in common**. Each outside map
        is rotated and regridded to them, and is correlated with each survey.
    edges : list of int
        Band i is edges[i] ≤ ℓ < edges[i + 1]. By default the bands grow by 40%, from ℓ = 2 to 2·nside or to
        the last multipole that every map resolves.
    dipole : bool
        Whether to deproject a dipole from each survey.
    mocks : int
        The mocks behind the covariance: by default 400 up to nside 64, and down to 56 on finer maps. Many
        spectra or bands get more. An error is itself uncertain by up to 1/√(2·mocks).
    rng : int or numpy.random.Generator
        The seed of those mocks. Only the covariance depends on it.
    workers : int
        The cores to use.
    progress : callable
        Called with the mocks done, and their number.

    Returns
    -------
    Bands
        `bands.of(i, j)` is the spectrum of the tracers at those places in the list.

    References
    ----------
    Alonso, Sanchez & Slosar (2019), arXiv:1809.09603.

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
    samples, maps = _split_tracers(surveys)
    nside = samples[0].nside
    limits = _checked_edges(edges, nside, maps)
    dipole = check_flag("dipole", dipole)
    if mocks is not None:
        mocks = check_integer("mocks", mocks, 1, _MOST_MOCKS)
    seed = seed_of(rng)
    templates = sum(len(survey.templates) for survey in samples)
    check_size(nside, len(samples), len(maps), templates=templates, bands=len(limits) - 1, workers=workers)

    with cores(workers):
        map_fields = [MapField(sky, nside, str(samples[0].frame)) for sky in maps]
        fields: list[Field] = []
        for i, survey in enumerate(samples):
            fit = fit_selection(survey, dipole=dipole, generous=True)
            fields.append(regressed_field(fit))
            for k, field in enumerate(map_fields):
                if weight_overlap(fields[i], field) == 0:
                    raise InputError(
                        f"{_called(maps[k], k)} has no sky in common with survey {i}: check the frame and "
                        "the mask of each."
                    )
            warn_if_collinear(fit)
            warn_of_trends(fit)
            warn_of_small_footprint(survey)
            del fit
    bands = estimate_bands([*fields, *map_fields], limits, seed, workers, mocks, progress)
    labels = tuple(MapLabel(sky.name, sky.quantity) for sky in maps)
    return replace(bands, maps=labels, mock=bands.mock or any(sky.mock for sky in maps))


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
    """The bandpowers of these fields, of which the galaxy fields come first."""
    with Pool(count_workers(workers), workers, None) as pool:
        estimator = Estimator(fields, np.array(edges))
        covariance = bandpower_covariance(estimator, seed, pool, mocks, progress)
        mean = estimator.measure()
    mock = any(field.survey.mock for field in estimator.galaxies)
    windows = estimator.windows, estimator.theory_windows
    return Bands(estimator.edges, mean, covariance, *windows, mock=mock, pairs=estimator.pairs)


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


def _split_tracers(given: object) -> tuple[list[Survey], list[SkyMap]]:
    """The surveys and the outside maps, if they can be correlated."""
    tracers = list(given) if isinstance(given, list | tuple) else [given]
    for tracer in tracers:
        if not isinstance(tracer, Survey | SkyMap):
            raise InputError(
                f"surveys holds a {type(tracer).__name__}: give a Survey, or a list of them and of SkyMaps."
            )
    samples = [tracer for tracer in tracers if isinstance(tracer, Survey)]
    maps = [tracer for tracer in tracers if isinstance(tracer, SkyMap)]
    if not samples or tracers[: len(samples)] != samples:
        raise InputError("the list must start with its surveys: give them first, as in [near, far, kappa].")
    check_samples(samples)
    for (j, one), (k, other) in combinations(enumerate(maps), 2):
        if one.frame == other.frame and np.array_equal(one.values, other.values, equal_nan=True):
            raise InputError(f"{_called(one, j)} and {_called(other, k)} are the same: give each map once.")
    if samples[0].nside < _LEAST_NSIDE:
        raise InputError(f"nside 1 is too coarse for a spectrum: give an --nside of {_LEAST_NSIDE} or more.")
    if maps and samples[0].frame is None:
        raise InputError(
            "the survey's frame is unknown, and a map in another frame would show no signal: give it with "
            "--frame (frame=)."
        )
    return samples, maps


def _checked_edges(edges: Edges | None, nside: int, maps: Sequence[SkyMap]) -> NDArray[np.int64]:
    """The edges, if the survey and every map resolve their bands."""
    lmax = 2 * nside
    if edges is None:
        edges = band_edges(max(min([lmax, *(sky.lmax for sky in maps)]), 2), lmin=2)
    limits = check_edges(edges, lmax, 1)
    for k, sky in enumerate(maps):
        if limits[-1] - 1 > sky.lmax:
            raise InputError(
                f"the bands reach ℓ = {limits[-1] - 1}, and {_called(sky, k)} resolves only ℓ ≤ {sky.lmax}, "
                f"with its nside of {sky.nside} and its beam: end the edges at {sky.lmax + 1} or before."
            )
        if not np.add.reduceat(sky.beam_window(limits[-1] - 1), limits[:-1]).all():
            raise InputError(f"the beam of {_called(sky, k)} is 0 in a whole band: leave that band out.")
    return limits


def _called(sky: SkyMap, place: int) -> str:
    return f"the map {sky.name!r}" if sky.name else f"map {place}"


def check_size(
    nside: int, samples: int, maps: int, *, templates: int = 0, bands: int = 1, workers: int | None = None
) -> None:
    """Refuse a measurement that is too large for the machine, or for any likelihood."""
    size = bands * (samples * (samples + 1) // 2 + samples * maps)
    if size > _MOST_BANDPOWERS:
        raise InputError(
            f"that would be {size:,} bandpowers, and the most is {_MOST_BANDPOWERS:,}: give wider bands "
            "(--edges, edges=), or fewer tracers."
        )
    of_inputs = samples * _BYTES_OF_SURVEY + maps * _BYTES_OF_MAP + templates * _BYTES_OF_TEMPLATE
    in_tasks = (samples + maps) * count_workers(workers) * _BYTES_IN_TASK
    needed = 12 * nside**2 * (_BYTES_ONCE + of_inputs + in_tasks)
    check_fits_in_memory(
        needed, f"measuring bandpowers at nside {nside}", "give a lower --nside or --workers"
    )
