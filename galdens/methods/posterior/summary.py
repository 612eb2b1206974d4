"""Turns finished chains into results."""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from galdens.errors import warn
from galdens.methods.posterior.mcmc.convergence import worst
from galdens.methods.posterior.mcmc.driver import Schedule
from galdens.methods.posterior.mcmc.target import Quantity
from galdens.methods.posterior.model.shells.power import PowerSpectrum
from galdens.methods.posterior.sampling import Run
from galdens.result import JointReconstruction, Reconstruction
from galdens.spectra.estimate import DeferredBands
from galdens.spectra.fields import GalaxyField
from galdens.spectra.tools import band_edges
from galdens.survey import labels
from galdens.systematics.regression import named_coefficients, selection_map

# The diagnostics PREFIXrhat and PREFIXess hold those of these traces, one after another.
_DIAGNOSTIC_GROUPS = {
    "": ["band_power"],
    "scalar_": ["small_scale_variance", "mean_count"],
    "law_": ["skew", "tail"],
    "terms_": ["terms"],
    "correlation_": ["correlation"],
    "power_": ["power", "bias"],
}


def summarise(run: Run) -> JointReconstruction:
    """Each tracer's maps, spectrum, coefficients and diagnostics. The bandpowers wait for their first use."""
    driver = run.driver
    samples = driver.state.samples
    distances = run.parameters.get("distances")
    # Tens of shells have hundreds of spectra, whose covariance would cost far more than the run.
    bands = _deferred_bandpowers(run) if distances is None else None
    means, errors = driver.mean_and_std()
    draws = driver.take_maps()
    _warn_of_missing_draws(driver.schedule, draws.shape[1])
    spectra = driver.spectra()

    results = []
    for i, survey in enumerate(run.surveys):
        terms = run.terms[i][1:]  # the first is the mean count's
        coefficients = np.empty((1, 0))
        if terms:
            coefficients = samples.traces[Quantity("terms", i)].reshape(-1, len(terms))
        results.append(
            Reconstruction(
                mean=means[i],
                std=errors[i],
                draws=draws[i],
                cl=spectra[:, i, i].mean(axis=0),
                cl_draws=spectra[:, i, i],
                mean_count=float(samples.traces[Quantity("mean_count", i)].mean()),
                coefficients=named_coefficients(terms, coefficients),
                selection=selection_map(survey, terms, coefficients.mean(axis=0)),
                bands=None if bands is None else partial(bands, i),
                method="posterior",
                parameters=run.parameters,
                diagnostics=_diagnostics(run, i),
                **labels(survey),
            )
        )
    return JointReconstruction(
        samples=tuple(results),
        cross_cl_draws=spectra,
        distances=None if distances is None else np.array(distances),
        bands=bands,
    )


def _warn_of_missing_draws(asked: Schedule, kept: int) -> None:
    """The default number is a ceiling, and only a higher one is a wish."""
    if asked.draws > max(kept, Schedule.draws):
        warn(
            f"draws is {asked.draws:,}, but the run gave only {kept:,}, one for each iteration of each "
            f"chain: for all of them, set samples={math.ceil(asked.draws / asked.chains)}."
        )


def _deferred_bandpowers(run: Run) -> DeferredBands:
    """They take only the selection and a typical power from the chains, at the parameters' posterior mean."""
    driver = run.driver
    sphere = run.model.sphere
    parameters = driver.state.samples.parameters.mean(axis=(0, 1)).astype(np.float32)
    unused_rng = np.random.default_rng(0)  # nothing below depends on the mock's modes
    mock = run.model.realise(parameters, unused_rng, from_prior=True)
    fields = []
    for i, survey in enumerate(run.surveys):
        signal = mock.covariance[sphere.lmax // 2, i, i] / sphere.area + mock.factors[i].mixture.variance()
        fields.append(GalaxyField(survey, mock.mean_rate[i], mock.terms[i], signal))
    return DeferredBands(fields, run.parameters["edges"], driver.seed, driver.pool.workers)


def _diagnostics(run: Run, tracer: int) -> dict[str, NDArray]:
    """The table of docs/posterior.md, for one tracer."""
    state = run.driver.state
    own = {each.name: each for each in run.diagnosis if each.tracer in (tracer, None)}
    diagnostics = {name: state.samples.traces[quantity] for name, quantity in own.items()}
    for prefix, names in _DIAGNOSTIC_GROUPS.items():
        group = [run.diagnosis[own[name]] for name in names if name in own]
        if group:
            diagnostics[f"{prefix}rhat"] = np.concatenate([each.rhat.ravel() for each in group])
            diagnostics[f"{prefix}ess"] = np.concatenate([each.ess.ravel() for each in group])
    power = run.model.blocks.get(PowerSpectrum.name)
    if isinstance(power, PowerSpectrum):
        diagnostics["wavenumbers"] = power.wavenumbers
    worst_rhat, least_ess = worst(run.diagnosis)
    return diagnostics | {
        "converged": np.array(run.converged),
        "worst_rhat": np.array(worst_rhat),
        "least_ess": np.array(least_ess),
        "acceptance": state.samples.history.acceptance.mean(axis=1),
        "divergences": state.samples.history.divergent.sum(axis=1),
        "band_edges": band_edges(run.model.sphere.lmax),
        "step": np.array(state.step),
        "transforms": np.array(state.transforms),
        "discretisation_error": np.array(state.samples.history.discretisation_error(run.model.size)),
        "discarded": np.array(state.discarded),
    }
