"""What to tell the user of chains that have not converged: what is slow, the likely cause and the remedy."""

from collections.abc import Sequence
from itertools import combinations

from galdens.methods.posterior.mcmc.convergence import (
    MAX_RHAT,
    MIN_ESS,
    Diagnosis,
    has_converged,
    slowest,
    struggle,
    worst,
)
from galdens.methods.posterior.mcmc.driver import Driver
from galdens.methods.posterior.mcmc.langevin import LARGEST_ERROR
from galdens.methods.posterior.mcmc.target import Quantity
from galdens.survey import Survey
from galdens.systematics.empty_regions import large_empty_regions

_SMALL_FOOTPRINT = 0.15  # of the sky. On less, the mean count and the largest scales can imitate each other.
_LITTLE_COMMON_SKY = 0.2  # of the sky that either of two tracers observes
_LONG_RUN = 100  # iterations. A shorter run that has not converged needs no other explanation.


def convergence_problem(driver: Driver, diagnosis: Diagnosis, surveys: Sequence[Survey]) -> str:
    """The text of the `ConvergenceWarning`, or "" if the run needs none."""
    history = driver.state.samples.history
    trouble = struggle(history)
    if trouble:
        exact_sampler = "" if driver.sampler.name == "hmc" else 'try sampler="hmc", '
        return (
            f"the sampler struggled ({trouble}): {exact_sampler}mask any pixels with extreme counts or, with "
            "very few galaxies, fix the spectrum with cl."
        )
    error = history.discretisation_error(driver.target.size)
    if error > LARGEST_ERROR:
        return (
            f"the Langevin sampler's discretisation error is {error:.2f}, above its limit of "
            f'{LARGEST_ERROR}, so the result may be biased: use sampler="hmc", or leave sampler, warmup and '
            "samples unset."
        )
    if has_converged(diagnosis):
        return ""

    rhat, ess = worst(diagnosis)
    verdict = (
        f"the chains have not converged (worst R-hat {rhat:.2f}, least effective sample size {ess:.0f}; "
        f"the limits are {MAX_RHAT} and {MIN_ESS})"
    )
    quantity = slowest(diagnosis)
    whose = "" if len(surveys) == 1 or quantity.tracer is None else f" of tracer {quantity.tracer}"
    cause = f"The slowest quantity is {quantity.description}{whose}."
    if driver.stopped_early or driver.state.done >= _LONG_RUN:
        cause += f" The likely cause is {_likely_cause(quantity, surveys)}."
    if driver.stopped_early:
        return (
            f"{verdict}, and will not within max_samples, so the run has stopped after {driver.state.done} "
            f"iterations. Do not trust its result. {cause} To go on regardless, raise max_samples or set "
            "stop_early=False."
        )
    return f"{verdict}: leave samples unset, or raise samples or max_samples. {cause}"


def _likely_cause(quantity: Quantity, surveys: Sequence[Survey]) -> str:
    """The cause of a slow quantity, and after a colon its remedy."""
    for survey in surveys:
        if large_empty_regions(survey.counts, survey.completeness, survey.mean_count).share > 0:
            return (
                "the large empty regions that the mask calls observed: read the survey with trim=True "
                "(--trim), or give a better mask"
            )
    if quantity.name == "correlation" and _least_common_sky(surveys) < _LITTLE_COMMON_SKY:
        return (
            "two tracers with little or no sky in common, whose correlation nothing measures: run them "
            "apart, or narrow the prior correlation"
        )
    if quantity.name == "terms":
        return "templates that nearly repeat each other or the largest scales: drop one"
    if surveys[quantity.tracer or 0].sky_fraction < _SMALL_FOOTPRINT:
        return (
            "the small footprint, on which the mean count and the largest scales can imitate each other: "
            "fix the spectrum with cl, or narrow its priors"
        )
    return (
        "structure in the counts that is not clustering: give maps of the imaging systematics as templates, "
        "or mask what is poorly observed, as trim=True (--trim) does"
    )


def _least_common_sky(surveys: Sequence[Survey]) -> float:
    pairs = combinations([survey.observed for survey in surveys], 2)
    return min((one & other).sum() / (one | other).sum() for one, other in pairs)
