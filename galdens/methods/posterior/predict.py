"""Where counts that a run has not seen fall in its posterior predictive."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.sampler import Sampler
from galdens.runtime.seeds import stream
from galdens.survey import Survey
from galdens.systematics.regression import Term


def predictive_quantiles(hidden: Survey, sampler: Sampler, terms: Sequence[Term]) -> NDArray[np.float64]:
    """P(Y < y) + U·P(Y = y) in each hidden pixel, with U uniform.

    The pixel factor is integrated out, since a few hundred draws of it would understate the far tail.
    """
    model, pixels, rng = sampler.model, np.flatnonzero(hidden.observed), stream(sampler.run.seed, 8)
    maps, tails = np.array([term.values[pixels] for term in terms]), []
    uniform = hidden.completeness[pixels] * model.samples[0].mean_count
    for position in (sampler.state[key] for key in sampler.kept("position")):
        canvas, beta = model.paint(position, rng), position[model.blocks["selection"].where]
        rate = uniform * np.exp(beta @ maps + canvas.log_density[0, pixels])
        tails.append(canvas.factor[0].law.tails(hidden.counts[pixels], rate))
    above, at = np.mean(tails, axis=0)
    return (1 - above - rng.random(len(at)) * at).clip(0, 1)
