"""Chooses the blocks of the model of some shells, in the order of the forward pass."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.model.assembly import Model
from galdens.methods.posterior.model.block import Block
from galdens.methods.posterior.model.first_guess import first_guess
from galdens.methods.posterior.model.likelihood import Likelihood
from galdens.methods.posterior.model.mean_rate import MeanRate
from galdens.methods.posterior.model.modes import Modes
from galdens.methods.posterior.model.priors import Priors
from galdens.methods.posterior.model.shared_errors import SharedErrors, split_errors
from galdens.methods.posterior.model.shells.edge_pixels import edge_variance
from galdens.methods.posterior.model.shells.likelihood import TiedLikelihoods
from galdens.methods.posterior.model.shells.modes import StackedModes
from galdens.methods.posterior.model.shells.power import PowerSpectrum
from galdens.methods.posterior.model.shells.profiles import Tied, profile
from galdens.methods.posterior.model.skewness import Skewness
from galdens.methods.posterior.model.tracer import CountedSphere, Tracer
from galdens.spectra.tools import variance
from galdens.sphere.transforms import Sphere
from galdens.systematics.regression import Fit

# The change over an e-fold of distance, which is one of a cell's width too: in s, in log v and in `tail`.
_SKEW_DRIFT = 0.2
_VARIANCE_DRIFT = 1.0
_TAIL_DRIFT = 0.5
_TOLERATED_SLOWNESS = 8  # of a masked mode: the parameters need as long an iteration anyway
_FINEST_STACKED = 64  # nside. Beyond it, a fast transform of each shell beats the products of matrices.


def build_shells(fits: Sequence[Fit], distances: NDArray, priors: Priors, *, fitted_law: bool) -> Model:
    """The model of the shells behind these regressions. `fitted_law` fits the skewness and the tail."""
    sphere = CountedSphere(fits[0].sphere.nside, fits[0].sphere.lmax)
    tracers = [Tracer(fit.survey, fit.sphere, fit.survey.mean_count) for fit in fits]
    guesses = [first_guess([fit], None) for fit in fits]
    cl = np.concatenate([each.cl for each in guesses])
    information = np.concatenate([each.information or [] for each in guesses])
    power = PowerSpectrum(distances, sphere, cl, information, priors)
    field_variance = [variance(each) for each in power.cl(power.guess)]

    modes = StackedModes if sphere.nside <= _FINEST_STACKED else Modes
    precision = [each.precision[0] for each in guesses]
    dense_lmax = _last_slow_multipole(power.cl(power.guess), precision, sphere)
    blocks: list[Block] = [power, modes(sphere, tracers, precision, dense_lmax)]
    if fitted_law:
        skewnesses = [Skewness(i, tracer, field_variance[i], priors) for i, tracer in enumerate(tracers)]
        blocks.append(Tied("skewnesses", skewnesses, [profile(distances, priors.skew, _SKEW_DRIFT)]))
    blocks.append(MeanRate(tracers, fits, field_variance, priors))
    shared_errors, own_errors = split_errors([fit.survey for fit in fits])
    if shared_errors[0].size:
        blocks.append(SharedErrors(tracers, shared_errors))

    likelihoods = []
    for i, tracer in enumerate(tracers):
        factor_variance = guesses[i].factor_variance[0]
        errors = own_errors[i] + edge_variance(fits[i].survey, factor_variance)
        likelihoods.append(Likelihood(i, tracer, factor_variance, errors, priors, heavy_tail=fitted_law))
    profiles = [profile(distances, priors.log_variance, _VARIANCE_DRIFT)]
    if fitted_law:
        profiles.append(profile(distances, priors.tail, _TAIL_DRIFT))
    # A thin shell has more power beyond the band limit than a thick one beside it, in this proportion.
    at_band_limit = np.log(power.cl(power.prior_centre)[:, -1])
    offsets = np.zeros((len(fits), len(profiles)))
    offsets[:, 0] = at_band_limit - at_band_limit.mean()
    blocks.append(TiedLikelihoods(likelihoods, profiles, offsets))
    return Model(sphere, tracers, blocks)


def _last_slow_multipole(cl: NDArray, precision: Sequence[NDArray], sphere: Sphere) -> int:
    """The ℓ up to which masked modes need a dense mass matrix: they swing √(1 + C Q) times more slowly."""
    observed = np.array([np.average(each, weights=each) for each in precision]) / sphere.area
    slowness = np.sqrt(1 + cl.T * observed).max(axis=1)
    return int(np.flatnonzero(slowness > _TOLERATED_SLOWNESS).max(initial=1))
