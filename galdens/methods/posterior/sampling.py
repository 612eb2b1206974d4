"""One run of the posterior, from the check of its surveys to the warnings on its chains."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from galdens.errors import ConvergenceWarning, InputError, warn
from galdens.methods.posterior.advice import convergence_problem
from galdens.methods.posterior.checks import check_common_sky, warn_of_counts
from galdens.methods.posterior.mcmc.convergence import Diagnosis, diagnose
from galdens.methods.posterior.mcmc.driver import Driver
from galdens.methods.posterior.mcmc.state import State
from galdens.methods.posterior.misfit import misfits
from galdens.methods.posterior.model.assembly import Model
from galdens.methods.posterior.model.build import build_model
from galdens.methods.posterior.model.priors import check_priors
from galdens.methods.posterior.model.shells.build import build_shells
from galdens.methods.posterior.settings import SAMPLERS, RunSettings
from galdens.methods.resume import Resumable
from galdens.runtime.memory import check_memory
from galdens.runtime.workers import Pool
from galdens.spectra.tools import to_gaussian
from galdens.survey import Survey, check_samples
from galdens.systematics.regression import Term, fit_selection

_MOST_TRACERS = 40  # the work on their correlations grows as the fourth power of their number
_MOST_SHELLS = 100  # tied by one P(k), whose matrices cost the cube of their number
_MAPS_PER_PAIR_OF_SHELLS = 2
_MAPS_PER_TEMPLATE = 3  # that a run holds: its slope, and the terms of a piecewise-linear response


@dataclass(frozen=True, kw_only=True)
class Run:
    """Finished chains, and what they sampled."""

    surveys: Sequence[Survey]
    terms: list[list[Term]]  # of each survey's log rate
    model: Model
    driver: Driver
    diagnosis: Diagnosis
    converged: bool  # whether the run needed no `ConvergenceWarning`
    parameters: dict[str, Any]  # the settings and the seed, as a result records them


@contextmanager
def run_chains(surveys: Sequence[Survey], settings: RunSettings) -> Iterator[Run]:
    """Check, sample and warn. The run's workers stay up inside the `with` block."""
    most = _MOST_TRACERS if settings.distances is None else _MOST_SHELLS
    if len(surveys) > most:
        raise InputError(
            f"there are {len(surveys)} surveys, and one run takes at most {most}: merge some, or "
            "give them to run_many, which takes them one by one."
        )
    check_samples(surveys)
    settings = settings.checked(surveys[0].nside, len(surveys))
    if settings.distances is None:
        check_common_sky(surveys, check_priors(settings.priors))
    pool = Pool(settings.chains, settings.workers, settings.executor)
    _check_memory(surveys, settings, chains_here=1 if settings.executor else pool.side_by_side)
    resumable = Resumable(settings.checkpoint, "posterior", surveys, settings.as_json(), settings.rng)

    with pool:
        model, terms = _model_of(surveys, settings)
        saved = None if resumable.state is None else State.from_arrays(resumable.state)
        resumable.state = None  # or it would keep the thinned positions alive
        driver = Driver(model, SAMPLERS[settings.sampler], settings, resumable.seed, pool, saved)
        driver.run(settings.progress, save=lambda state: resumable.save(state.to_arrays()))

        diagnosis = diagnose(driver.state.samples.traces)
        problem = convergence_problem(driver, diagnosis, surveys)
        if problem:
            warn(problem, ConvergenceWarning)
        _warn_of_misfits(surveys, model, driver, are_shells=settings.distances is not None)
        yield Run(
            surveys=surveys,
            terms=terms,
            model=model,
            driver=driver,
            diagnosis=diagnosis,
            converged=not problem,
            parameters=resumable.parameters | {"sampler": driver.sampler.name},
        )


def _warn_of_misfits(surveys: Sequence[Survey], model: Model, driver: Driver, *, are_shells: bool) -> None:
    names = [survey.name for survey in surveys]
    if are_shells:
        names = [*(name or f"shell {number}" for number, name in enumerate(names)), "the shells"]
    found = misfits(model, driver.state.chains[0].position, driver.seed, are_shells=are_shells)
    for name, misfit in zip(names, found, strict=True):
        if misfit:
            warn(f"{name}: {misfit}" if name else misfit)


def _model_of(surveys: Sequence[Survey], settings: RunSettings) -> tuple[Model, list[list[Term]]]:
    """The model, and each survey's terms, from a regression that also serves to test the counts."""
    fits = [
        fit_selection(each, dipole=settings.dipole, lmax=settings.lmax, generous=True) for each in surveys
    ]
    warn_of_counts(fits, are_shells=settings.distances is not None)

    fixed_cl = None if settings.log_cl is None else np.array(settings.log_cl)
    if settings.cl is not None:  # that of δ, which includes the small-scale factor's white power
        of_delta = replace(fits[0].spectrum, smooth=np.array(settings.cl))
        fixed_cl = to_gaussian(of_delta.correlated(fits[0].sphere.area))

    fitted_distribution = settings.law == "learnt"
    if settings.distances is not None:
        distances = np.array(settings.distances)
        model = build_shells(fits, distances, check_priors(settings.priors), fitted_law=fitted_distribution)
        return model, [fit.terms for fit in fits]
    model = build_model(
        fits,
        check_priors(settings.priors),
        skewness=fitted_distribution and settings.cl is None,  # it would change the spectrum of δ
        heavy_tail=fitted_distribution,
        fixed_cl=fixed_cl,
    )
    return model, [fit.terms for fit in fits]


def _check_memory(surveys: Sequence[Survey], settings: RunSettings, chains_here: int) -> None:
    templates = sum(len(survey.templates) for survey in surveys)
    maps = len(surveys) * settings.draws + _MAPS_PER_TEMPLATE * templates
    if settings.distances is not None:  # each shell's mean count has its Wiener filter in every shell
        maps += _MAPS_PER_PAIR_OF_SHELLS * len(surveys) ** 2
    check_memory("posterior", surveys[0].nside, tasks=len(surveys) * chains_here, draws=maps)
