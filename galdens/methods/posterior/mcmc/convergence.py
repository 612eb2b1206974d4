"""Whether the chains have converged, and how much longer they need if they have not."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.mcmc.sampler import TOLERATED_DIVERGENCES, History
from galdens.methods.posterior.mcmc.target import Quantity

# With 100 effective samples, the Monte Carlo error of a mean is a tenth of the posterior's width.
MAX_RHAT = 1.05
MIN_ESS = 100
# A run goes on until it is this far inside those limits, so that a lucky estimate does not end it early.
_ESS_MARGIN = 1.2
_RHAT_MARGIN = 0.0005
_LENIENCY = 2  # a lenient quantity may have this many times the R-hat - 1, and as many times fewer samples

_LEAST_ITERATIONS = 8  # for any diagnostic: each half of a split chain needs four
_UNKNOWN_SHORTFALL = 10  # stands in where a diagnostic is undefined, as for a chain that has not moved
_LARGEST_SHORTFALL = 100
# With this many quantities, checking them all after every stretch would take a tenth of the run.
_MANY_QUANTITIES = 50
_SAMPLED_TRACERS = 5  # one in so many

# A run is hopeless if it is at least this long, and if it calls for more iterations than it may have, and
# for no fewer than its first half did. The estimates are noisy, hence the margin.
_LEAST_FOR_DESPAIR = 80  # iterations
_DESPAIR_MARGIN = 1.3

_LEAST_ACCEPTANCE = 0.3  # of any one chain

# A chain is stuck if it differs from the median chain by this factor in the step that it can bear, by this
# factor cubed in its energy error, or by this much in its share of divergent iterations.
_STUCK_FACTOR = 2.0
_STUCK_DIVERGENCES = 0.3


class Mixing(NamedTuple):
    """R-hat and the effective sample size (ESS), each with the shape of its quantity."""

    rhat: NDArray
    ess: NDArray


Diagnosis = dict[Quantity, Mixing]


def mixing(trace: NDArray, *, check_spread: bool = False) -> Mixing:
    """The diagnostics of a trace (chains, iterations, ...).

    R-hat is rank-normalised, folded and split, and the ESS is the bulk one (Vehtari et al. 2021). With
    `check_spread`, it is the lesser of that and of the one for the distance from the median.
    """
    from arviz_stats.base import array_stats  # slow to import

    chains, iterations, *shape = trace.shape
    if iterations < _LEAST_ITERATIONS:
        return Mixing(np.full(shape, np.nan), np.full(shape, np.nan))
    compared = trace
    if chains == 1:  # R-hat needs two, so a lone chain is compared with itself, half by half
        compared = trace[0, iterations % 2 :].reshape(2, -1, *shape)

    with np.errstate(all="ignore"):
        rhat = array_stats.rhat(compared, chain_axis=0, draw_axis=1)
        ess = array_stats.ess(trace, chain_axis=0, draw_axis=1)
        if check_spread:
            distance = np.abs(trace - np.median(trace, axis=(0, 1)))
            ess = np.minimum(ess, array_stats.ess(distance, chain_axis=0, draw_axis=1))
    return Mixing(np.asarray(rhat), np.asarray(ess))


def diagnose(traces: Mapping[Quantity, NDArray]) -> Diagnosis:
    """The `mixing` of each traced quantity."""
    return {quantity: mixing(trace, check_spread=quantity.check_spread) for quantity, trace in traces.items()}


def worst(diagnosis: Diagnosis) -> tuple[float, float]:
    """The highest R-hat and the lowest ESS, with those of lenient quantities scaled to the common limits."""
    rhats = []
    sizes = []
    for quantity, (rhat, ess) in diagnosis.items():
        leniency = _LENIENCY if quantity.lenient else 1
        rhats.append(1 + (rhat.max() - 1) / leniency)
        sizes.append(ess.min() * leniency)
    return float(np.max(rhats)), float(np.min(sizes))


def _shortfall(diagnosis: Diagnosis) -> float:
    """Both R-hat - 1 and 1 / ESS fall as 1 / length."""
    rhat, ess = worst(diagnosis)
    ratio = np.max([(rhat - 1) / (MAX_RHAT - 1 - _RHAT_MARGIN), _ESS_MARGIN * MIN_ESS / ess])
    return _UNKNOWN_SHORTFALL if np.isnan(ratio) else float(min(ratio, _LARGEST_SHORTFALL))


def shortfall(traces: Mapping[Quantity, NDArray]) -> float:
    """About how many times longer the chains must be, or 1.

    Of many tracers a few are asked first. If those fall short, that will do for an estimate.
    """
    if len(traces) > _MANY_QUANTITIES:
        some = {each: trace for each, trace in traces.items() if (each.tracer or 0) % _SAMPLED_TRACERS == 0}
        estimate = _shortfall(diagnose(some))
        if estimate > 1:
            return estimate
    return max(1.0, _shortfall(diagnose(traces)))


def is_hopeless(traces: Mapping[Quantity, NDArray], most: int) -> bool:
    """Whether the chains will not converge within `most` iterations."""
    done = next(iter(traces.values())).shape[1]
    if done < _LEAST_FOR_DESPAIR:
        return False
    half = done // 2
    needed = done * shortfall(traces)
    needed_before = half * shortfall({quantity: trace[:, :half] for quantity, trace in traces.items()})
    return needed > max(_DESPAIR_MARGIN * most, needed_before)


def has_converged(diagnosis: Diagnosis) -> bool:
    """Whether every quantity is within the limits."""
    rhat, ess = worst(diagnosis)
    return rhat < MAX_RHAT and ess >= MIN_ESS


def slowest(diagnosis: Diagnosis) -> Quantity:
    """The quantity that is furthest from convergence."""
    return max(diagnosis, key=lambda each: _shortfall({each: diagnosis[each]}))


def stuck_chains(history: History, stable_steps: NDArray) -> NDArray[np.bool_]:
    """Marks the chains that fare far worse than most. `stable_steps` are those at each one's position."""
    divergent = history.divergent.mean(axis=1)
    error = np.sqrt(np.mean(history.energy_error**2, axis=1))
    stuck = divergent > np.median(divergent) + _STUCK_DIVERGENCES
    stuck |= error > _STUCK_FACTOR**3 * np.median(error)
    stuck |= ~(stable_steps > np.nanmedian(stable_steps) / _STUCK_FACTOR)
    return stuck & (2 * stuck.sum() < len(stuck))


def struggle(history: History) -> str:
    """How the sampler has failed to move, or "" if it has not."""
    divergent = history.divergent.mean()
    accepted = history.acceptance.mean(axis=1).min()
    if divergent <= TOLERATED_DIVERGENCES and accepted >= _LEAST_ACCEPTANCE:
        return ""
    return f"{divergent:.0%} of iterations diverged, and one chain accepted {accepted:.0%}"
