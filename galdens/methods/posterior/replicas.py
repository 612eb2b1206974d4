"""What the bandpowers take from a chain: the selection, and a typical power for their pixel weights."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.model import Model
from galdens.runtime.seeds import stream
from galdens.spectra.estimate import DeferredBands
from galdens.spectra.fields import GalaxyField


def BandMaker(
    model: Model, parameters: NDArray, edges: Sequence[int], seed: int, workers: int
) -> DeferredBands:
    """The bandpowers at the posterior's mean `parameters`, to be estimated on first use."""
    canvas = model.paint(parameters.astype(np.float32), stream(seed, 6), fresh=True)
    sphere = model.sphere
    fields = []
    for i, sample in enumerate(model.samples):
        signal = canvas.covariance[sphere.lmax // 2, i, i] / sphere.area
        signal += canvas.trace[f"{i}/small_scale_variance"]
        fields.append(GalaxyField(sample.survey, canvas.rate[i], canvas.terms[i], signal))
    return DeferredBands(fields, edges, seed, workers)
