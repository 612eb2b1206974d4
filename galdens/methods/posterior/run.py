"""The posterior's entry points, for one sample and for several."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from galdens.errors import (
    ConvergenceWarning,
    DataWarning,
    InputError,
    check_choice,
    check_flag,
    check_integer,
)
from galdens.footprint import warn_of_small_footprint
from galdens.methods.posterior.build import build_model
from galdens.methods.posterior.convergence import Diagnosis, complaint, diagnose
from galdens.methods.posterior.misfit import misfits
from galdens.methods.posterior.priors import Priors, check_priors
from galdens.methods.posterior.sampler import Sampler
from galdens.methods.posterior.summary import summarise
from galdens.methods.resume import Checkpoint, Resumable
from galdens.result import JointReconstruction, Reconstruction
from galdens.runtime.memory import check_memory
from galdens.runtime.seeds import Seed
from galdens.runtime.workers import Pool, Progress
from galdens.spectra.tools import Edges, band_edges, check_edges, check_spectrum, to_gaussian
from galdens.sphere.transforms import stable_lmax
from galdens.survey import Survey, check_survey
from galdens.systematics.null_tests import warn_of_trends
from galdens.systematics.regression import Fit, Term, fit_selection, warn_if_collinear

LAWS = ("learnt", "gamma")


def sample_posterior(
    survey: Survey,
    *,
    chains: int = 4,
    warmup: int = 8,
    samples: int | None = None,
    max_samples: int = 1000,
    draws: int = 50,
    law: str = "learnt",
    dipole: bool = False,
    priors: Priors | Mapping[str, Any] | None = None,
    edges: Edges | None = None,
    cl: ArrayLike | None = None,
    log_cl: ArrayLike | None = None,
    lmax: int | None = None,
    max_steps: int = 32,
    rng: Seed = None,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: Checkpoint = None,
    progress: Progress = None,
) -> Reconstruction:
    r"""Sample the field, its spectrum, its one-point law and the survey's contamination together.

    .. math:: y \sim \mathrm{Poisson}\big(w\, \bar m\, e^{\sum_j \beta_j t_j} (1 + \delta)\big), \qquad
        1 + \delta \propto e^{f(z)} g

    z is Gaussian up to `lmax`, f bends it, a factor g in each pixel stands for the smaller scales, and the
    t are the survey's templates. Nothing needs tuning. A run that has not converged warns with
    `ConvergenceWarning`, and one whose model does not fit the counts with `DataWarning`.

    Parameters
    ----------
    chains, warmup : int
        The number of chains, and the iterations in which each adapts its step and mass.
    samples, max_samples : int
        The iterations of each chain after warm-up. By default the run goes on until it has
        converged, or up to `max_samples`.
    draws : int
        How many maps to return, spread over the chains: at most one an iteration.
    law : "learnt" or "gamma"
        Learn the bend f and the tail of g, or take a log-normal field and a gamma factor.
    dipole : bool
        Whether to fit a dipole beyond the clustering's.
    priors : Priors or dict
        The priors to change.
    edges : list of int
        The bands of `result.bands`: band i is edges[i] ≤ ℓ < edges[i + 1].
    cl, log_cl : array
        Fix the spectrum, as that of the pixelised δ or as that of z. With `cl`, f is not learnt.
    lmax : int
        The band limit: at most, and by default, 2·nside.
    max_steps : int
        The most integrator steps in an iteration, at ten transforms each.
    rng : int or numpy.random.Generator
        The seed. Without one, a fresh seed is drawn and recorded in `parameters`.
    workers, executor
        The cores to use in all, and a `concurrent.futures.Executor` for the chains.
    checkpoint : path
        A file to save to as the run goes, and to resume or extend from if it exists.
    progress : callable
        Called with the iterations that each chain has done, and an estimate of those to convergence.

    Returns
    -------
    Reconstruction
        `mean` and `std` use every iteration. `cl` is the posterior mean of this sky's spectrum, and
        `bands` is for comparing with a theory. docs/posterior.md lists the `diagnostics`.

    References
    ----------
    Neal (2011), "MCMC using Hamiltonian dynamics", arXiv:1206.1901.

    Examples
    --------
    >>> from galdens.simulate import mock_survey
    >>> mock = mock_survey(8, mean_count=200, rng=0)
    >>> result = sample_posterior(mock.survey, rng=0)
    >>> bool(np.mean(np.abs(result.mean - mock.delta) < 2 * result.std) > 0.9)
    True
    """
    options = dict(locals())
    surveys = [options.pop("survey")]
    with run_chains(surveys, **options) as finished:
        return summarise(surveys, *finished)[0]


def sample_joint(
    surveys: Sequence[Survey],
    *,
    chains: int = 4,
    warmup: int = 8,
    samples: int | None = None,
    max_samples: int = 1000,
    draws: int = 50,
    law: str = "learnt",
    dipole: bool = False,
    priors: Priors | Mapping[str, Any] | None = None,
    edges: Edges | None = None,
    lmax: int | None = None,
    max_steps: int = 32,
    rng: Seed = None,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: Checkpoint = None,
    progress: Progress = None,
) -> JointReconstruction:
    r"""Sample the fields of several samples, and all their auto- and cross-spectra, together.

    Each sample has the model of `sample_posterior`, whose keywords these are, with its own mask, templates
    and one-point law. Their Gaussian fields have a covariance matrix at each ℓ,

    .. math:: \langle a^i_{\ell m} a^{j*}_{\ell m} \rangle = C^{ij}_\ell,

    and they may share small scales too. The surveys need one nside and frame, and **no galaxy in common**.

    References
    ----------
    Sellentin et al. (2023), arXiv:2305.16134, sample such a matrix by its Cholesky factor.

    Examples
    --------
    >>> from galdens import simulate, validate
    >>> halves = validate.split_galaxies(simulate.mock_survey(8, mean_count=200, rng=0).survey, rng=0)
    >>> cl = sample_joint(halves, rng=0).cross_cl[:, :, 2:].sum(axis=2)
    >>> bool(cl[0, 1] > 0.9 * np.sqrt(cl[0, 0] * cl[1, 1]))
    True
    """
    options = dict(locals())
    if isinstance(surveys, Survey | str) or not isinstance(surveys, Sequence) or not surveys:
        raise InputError("surveys is not a list of surveys: give one, such as [near, far].")
    with run_chains(**options) as finished:
        return summarise(surveys, *finished)


@contextmanager
def run_chains(
    surveys: Sequence[Survey],
    *,
    rng: Seed,
    workers: int | None,
    executor: Executor | None,
    checkpoint: Checkpoint,
    progress: Progress,
    **options: Any,
) -> Iterator[tuple[Sampler, list[list[Term]], Diagnosis]]:
    """Check, sample and warn. Yields the sampler, its workers still up; each sample's terms; the mixing."""
    _check_samples(surveys)
    nside, priors = surveys[0].nside, check_priors(options["priors"])
    parameters = _parameters(nside, **options)
    parameters["priors"] = {name: np.array(value).tolist() for name, value in asdict(priors).items()}
    pool = Pool(parameters["chains"], workers, executor)
    maps = len(surveys) * parameters["draws"] + 3 * sum(len(survey.templates) for survey in surveys)
    check_memory("posterior", nside, tasks=len(surveys) * (1 if executor else pool.side_by_side), draws=maps)
    run = Resumable(checkpoint, "posterior", surveys, parameters, rng)

    with pool:
        fits = [
            fit_selection(each, dipole=parameters["dipole"], lmax=parameters["lmax"], generous=True)
            for each in surveys
        ]
        for fit in fits:
            warn_if_collinear(fit)
            warn_of_trends(fit, stacklevel=5)
            warn_of_small_footprint(fit.survey)
        learnt, fixed = parameters["law"] == "learnt", _fixed_spectrum(fits[0], parameters)
        model = build_model(
            fits, priors, bend=learnt and parameters["cl"] is None, heavy=learnt, log_cl=fixed
        )
        terms = [fit.terms for fit in fits]
        del fit, fits
        sampler = Sampler(model, run, pool)
        sampler.sample(progress)
        diagnosis = diagnose(sampler.traces)
        if problem := complaint(sampler.traces, diagnosis):
            warnings.warn(problem, ConvergenceWarning, stacklevel=4)
        for survey, problem in zip(
            surveys, misfits(model, sampler.state["positions"], run.seed), strict=True
        ):
            if problem:
                warnings.warn(f"{survey.name}: " * bool(survey.name) + problem, DataWarning, stacklevel=4)
        yield sampler, terms, diagnosis


def _check_samples(surveys: Sequence[Survey]) -> None:
    for survey in surveys:
        check_survey(survey)
    for (i, one), (j, other) in combinations(enumerate(surveys), 2):
        for what in ("nside", "frame"):
            if getattr(one, what) != getattr(other, what):
                raise InputError(
                    f"sample {i} has {what} {getattr(one, what)}, and sample {j} has {getattr(other, what)}: "
                    f"read both with one --{what} ({what}=)."
                )
        both = one.observed & other.observed
        if one.counts[both].sum() >= min(20, one.counts.sum()) and np.array_equal(
            one.counts[both], other.counts[both]
        ):
            raise InputError(f"samples {i} and {j} have the same galaxies: give each sample once.")


def _parameters(nside: int, **options: Any) -> dict[str, Any]:
    """The checked keywords, as plain values."""
    lmax = check_integer("lmax", stable_lmax(nside, options["lmax"]), 2)
    least = {"chains": 1, "warmup": 0, "max_samples": 1, "draws": 0, "max_steps": 1}
    checks: dict[str, Any] = {name: partial(check_integer, low=low) for name, low in least.items()}
    checks |= {"law": partial(check_choice, choices=LAWS), "dipole": check_flag}
    checked = {name: check(name, options[name]) for name, check in checks.items()}
    samples, edges = options["samples"], options["edges"]
    checked["samples"] = None if samples is None else check_integer("samples", samples, 1)
    checked["edges"] = check_edges(band_edges(lmax, lmin=2) if edges is None else edges, lmax, 1).tolist()
    for name in ("cl", "log_cl"):
        checked[name] = (
            None if options.get(name) is None else check_spectrum(name, options[name], lmax).tolist()
        )
    if checked["cl"] and checked["log_cl"]:
        raise InputError("both cl and log_cl are given: fix the spectrum with one of them.")
    return checked | {"lmax": lmax}


def _fixed_spectrum(fit: Fit, parameters: dict[str, Any]) -> NDArray | None:
    """The spectrum of z, if the user has fixed one. That of δ includes the pixel factor's white power."""
    if parameters["cl"] is None:
        return None if parameters["log_cl"] is None else np.array(parameters["log_cl"])
    return to_gaussian(replace(fit.spectrum, smooth=np.array(parameters["cl"])).correlated(fit.sphere.area))
