"""Whether the chains have converged, and what to do if they have not."""

import numpy as np
from numpy.typing import NDArray

Diagnosis = dict[str, tuple[NDArray, NDArray]]

MAX_RHAT, MIN_ESS = 1.05, 100
_MARGIN = 1.2  # a run goes on to this much more than MIN_ESS, so that a lucky estimate does not end it early
# The one-point law is a means to an end, and has half the rigour. What it does to the rest shows in the rest.
_LENIENT = ("/skew", "/tail")


def mixing(trace: NDArray, *, spread: bool = False) -> tuple[NDArray, NDArray]:
    """R-hat and the effective sample size of each quantity in a trace (chains, iterations, ...).

    R-hat is rank-normalised, folded and split, and the sample size is the bulk one (Vehtari et al. 2021).
    With `spread`, it is the lesser of that and of the one for the distance from the median.
    """
    from arviz_stats.base import array_stats  # slow to import

    if trace.shape[1] < 8:
        return np.full(trace.shape[2:], np.nan), np.full(trace.shape[2:], np.nan)
    # R-hat needs two chains: one chain alone is compared with itself, half by half.
    halves = trace if len(trace) > 1 else trace[0, trace.shape[1] % 2 :].reshape(2, -1, *trace.shape[2:])
    views = [trace, np.abs(trace - np.median(trace, axis=(0, 1)))][: 1 + spread]
    with np.errstate(all="ignore"):
        ess = np.min([array_stats.ess(view, chain_axis=0, draw_axis=1) for view in views], axis=0)
        return np.asarray(array_stats.rhat(halves, chain_axis=0, draw_axis=1)), ess


def diagnose(traces: dict[str, NDArray]) -> Diagnosis:
    """The `mixing` of each traced quantity. Those whose error is the point are checked in spread too."""
    return {key: mixing(each, spread=key.endswith("/terms")) for key, each in traces.items() if "/" in key}


def _worst(diagnosis: Diagnosis) -> tuple[float, float]:
    rhat, ess = [], []
    for key, pair in diagnosis.items():
        slack = 2 if key.endswith(_LENIENT) else 1
        rhat.append(1 + (pair[0].max() - 1) / slack)
        ess.append(pair[1].min() * slack)
    return float(np.max(rhat)), float(np.min(ess))


def shortfall(traces: dict[str, NDArray]) -> float:
    """About how many times longer the chains must be, or 1. The single quantities are judged first."""
    for most in (2, np.inf):  # dimensions: the many bands are slow to diagnose
        rhat, ess = _worst(diagnose({key: each for key, each in traces.items() if each.ndim <= most}))
        ratio = np.max([(rhat - 1) / (MAX_RHAT - 1.0005), _MARGIN * MIN_ESS / ess])
        if not ratio <= 1:
            return float(np.nan_to_num(ratio, nan=10).clip(0, 100))
    return 1.0


def complaint(traces: dict[str, NDArray], diagnosis: Diagnosis) -> str:
    """What is wrong with a run and the remedy, or "" if nothing is."""
    rhat, ess = _worst(diagnosis)
    divergent, accepted = traces["divergent"].mean(), traces["acceptance"].mean(axis=1).min()
    if divergent > 0.02 or accepted < 0.3:
        return (
            f"the sampler struggled ({divergent:.0%} of iterations diverged, and one chain accepted "
            f"{accepted:.0%}): mask any pixels with extreme counts or, "
            "with very few galaxies, fix the spectrum with cl."
        )
    if not (rhat < MAX_RHAT and ess >= MIN_ESS):
        return (
            f"the chains have not converged (worst R-hat {rhat:.2f}, least effective sample size {ess:.0f}; "
            f"the limits are {MAX_RHAT} and {MIN_ESS}): leave samples unset, or raise samples or max_samples."
        )
    return ""
