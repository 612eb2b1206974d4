"""Turns finished chains into results."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.convergence import Diagnosis
from galdens.methods.posterior.replicas import BandMaker
from galdens.methods.posterior.sampler import Sampler
from galdens.result import JointReconstruction, Reconstruction
from galdens.spectra.tools import band_edges
from galdens.survey import Survey, labels
from galdens.systematics.regression import Term, named_coefficients, selection_map


def summarise(
    surveys: Sequence[Survey], sampler: Sampler, terms: Sequence[list[Term]], diagnosis: Diagnosis
) -> JointReconstruction:
    """Each sample's maps, spectrum, coefficients and diagnostics. Band powers wait for their first use."""
    traces, parameters = sampler.traces, sampler.run.parameters
    centre = traces["parameters"].mean(axis=(0, 1))
    bands = BandMaker(sampler.model, centre, parameters["edges"], parameters["seed"], sampler.pool.workers)
    (means, errors), draws, spectra = sampler.moments(), sampler.realise(), sampler.spectra()
    results = []
    for i, survey in enumerate(surveys):
        beta = traces.get(f"{i}/terms", np.empty((1, 1, 0)))
        beta = beta.reshape(len(beta) * beta.shape[1], -1)
        results.append(
            Reconstruction(
                mean=means[i],
                std=errors[i],
                draws=draws[i],
                cl=spectra[:, i, i].mean(axis=0),
                cl_draws=spectra[:, i, i],
                mean_count=float(traces[f"{i}/mean_count"].mean()),
                coefficients=named_coefficients(terms[i][1:], beta),
                selection=selection_map(survey, terms[i][1:], beta.mean(axis=0)),
                bands=partial(bands, i),
                method="posterior",
                parameters=parameters,
                diagnostics=_diagnostics(sampler, diagnosis, i),
                **labels(survey),
            )
        )
    return JointReconstruction(samples=tuple(results), cross_cl_draws=spectra, bands=bands)


def _diagnostics(sampler: Sampler, diagnosis: Diagnosis, sample: int) -> dict[str, NDArray]:
    traces = sampler.traces
    keys = {key.partition("/")[2]: key for key in diagnosis if key.startswith((f"{sample}/", "all/"))}
    found = {name: traces[key] for name, key in keys.items()}
    groups = {"": ["band_power"], "scalar_": ["small_scale_variance", "mean_count"], "law_": ["skew", "tail"]}
    groups |= {"terms_": ["terms"], "correlation_": ["correlation"]}
    for prefix, names in groups.items():
        if pairs := [np.reshape(diagnosis[keys[name]], (2, -1)) for name in names if name in keys]:
            found[f"{prefix}rhat"], found[f"{prefix}ess"] = np.hstack(pairs)
    return found | {
        "acceptance": traces["acceptance"].mean(axis=1),
        "divergences": traces["divergent"].sum(axis=1),
        "band_edges": band_edges(sampler.model.sphere.lmax),
        "step": sampler.state["step"],
        "transforms": sampler.state["transforms"],
    }
