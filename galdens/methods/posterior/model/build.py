"""Chooses the blocks of the model of some surveys, in the order of the forward pass."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.model.assembly import Model
from galdens.methods.posterior.model.block import Block
from galdens.methods.posterior.model.correlation import Correlation
from galdens.methods.posterior.model.first_guess import FirstGuess, first_guess
from galdens.methods.posterior.model.likelihood import Likelihood
from galdens.methods.posterior.model.mean_rate import MeanRate
from galdens.methods.posterior.model.modes import Modes
from galdens.methods.posterior.model.priors import Priors
from galdens.methods.posterior.model.shared_errors import SharedErrors, split_errors
from galdens.methods.posterior.model.shared_small_scales import SharedSmallScales
from galdens.methods.posterior.model.skewness import Skewness
from galdens.methods.posterior.model.spectrum import Spectrum
from galdens.methods.posterior.model.tracer import CountedSphere, Tracer
from galdens.systematics.regression import Fit


def build_model(
    fits: Sequence[Fit], priors: Priors, *, skewness: bool, heavy_tail: bool, fixed_cl: NDArray | None = None
) -> Model:
    """The model of the surveys behind these regressions. `fixed_cl` fixes the spectrum of one survey's z."""
    tracers = [Tracer(fit.survey, fit.sphere, fit.survey.mean_count) for fit in fits]
    guess = first_guess(fits, fixed_cl)
    return assemble(tracers, fits, guess, priors, skewness=skewness, heavy_tail=heavy_tail)


def assemble(
    tracers: Sequence[Tracer],
    fits: Sequence[Fit],
    guess: FirstGuess,
    priors: Priors,
    *,
    skewness: bool,
    heavy_tail: bool,
) -> Model:
    """The model with this first guess. A new block is listed here, at the place of its `Stage`."""
    sphere = CountedSphere(fits[0].sphere.nside, fits[0].sphere.lmax)
    blocks: list[Block] = [Spectrum(guess.cl, guess.information, priors)]
    if guess.correlation is not None:
        blocks.append(Correlation(guess.correlation, priors))
    blocks.append(Modes(sphere, tracers, guess.precision))
    if skewness:
        blocks += [Skewness(i, tracer, guess.field_variance[i], priors) for i, tracer in enumerate(tracers)]
    if guess.loadings.size:
        blocks.append(SharedSmallScales(tracers, guess.loadings))
    log_density_variance = guess.field_variance + np.sum(guess.loadings**2, axis=1)
    blocks.append(MeanRate(tracers, fits, list(log_density_variance), priors))
    shared_errors, own_errors = split_errors([fit.survey for fit in fits])
    if shared_errors[0].size:
        blocks.append(SharedErrors(tracers, shared_errors))
    for i, tracer in enumerate(tracers):
        blocks.append(
            Likelihood(i, tracer, guess.factor_variance[i], own_errors[i], priors, heavy_tail=heavy_tail)
        )
    return Model(sphere, tracers, blocks)
