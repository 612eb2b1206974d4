"""Where counts that a run has not seen fall in its posterior predictive distribution."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.mcmc.sampler import Stream
from galdens.methods.posterior.model.mean_rate import MeanRate
from galdens.methods.posterior.sampling import Run, run_chains
from galdens.methods.posterior.settings import RunSettings
from galdens.runtime.seeds import Seed, stream
from galdens.survey import Survey

_DRAWS = 160  # of the field, over which a prediction is averaged, unless the options say otherwise


def predict_hidden(kept: Survey, hidden: Survey, rng: Seed, options: dict[str, Any]) -> NDArray[np.float64]:
    """Sample the posterior of `kept`, and return the quantiles of the counts of `hidden` in its prediction.

    `options` are keywords of `sample_posterior`.
    """
    keywords: dict[str, Any] = {"draws": _DRAWS, "rng": rng} | options
    with run_chains([kept], RunSettings(**keywords)) as run:
        return _quantiles(hidden, run)


def _quantiles(hidden: Survey, run: Run) -> NDArray[np.float64]:
    """P(Y < y) + U·P(Y = y) in each hidden pixel, with U uniform.

    The small-scale factor is integrated out, since a few hundred draws of it would understate the far tail.
    """
    model = run.model
    rng = stream(run.driver.seed, Stream.PREDICTION)
    pixels = np.flatnonzero(hidden.observed)
    terms = np.array([term.values[pixels] for term in run.terms[0]])
    uniform_rate = hidden.completeness[pixels] * model.tracers[0].mean_count

    tails = []
    for _, position in sorted(run.driver.state.samples.positions.items()):
        realisation = model.realise(position, rng)
        coefficients = position[model.blocks[MeanRate.name].where]
        rate = uniform_rate * np.exp(coefficients @ terms + realisation.log_density[0, pixels])
        mixture = realisation.factors[0].mixture.with_error(hidden.completeness_error[pixels] ** 2)
        tails.append(mixture.tails(hidden.counts[pixels], rate))
    above, at = np.mean(tails, axis=0)
    return (1 - above - rng.random(len(at)) * at).clip(0, 1)
