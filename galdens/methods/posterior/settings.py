"""The keywords of a run of the posterior, and their defaults."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from galdens.distances import check_distances
from galdens.errors import InputError, check_choice, check_flag, check_integer
from galdens.methods.posterior.mcmc.driver import Schedule
from galdens.methods.posterior.mcmc.hmc import Hmc
from galdens.methods.posterior.mcmc.langevin import Langevin
from galdens.methods.posterior.mcmc.sampler import Sampler
from galdens.methods.posterior.model.priors import Priors, check_priors
from galdens.methods.resume import Checkpoint
from galdens.runtime.seeds import Seed
from galdens.runtime.workers import Progress
from galdens.spectra.tools import Edges, band_edges, check_edges, check_spectrum
from galdens.sphere.transforms import stable_lmax

LAWS = ("learnt", "gamma")
# Each choice of `sampler`, with those that it tries in turn.
SAMPLERS: dict[str, tuple[Sampler, ...]] = {
    "auto": (Langevin(), Hmc()),
    "langevin": (Langevin(),),
    "hmc": (Hmc(),),
}

# Far more than any run needs. A larger number is a slip, and would hang before its first report of progress.
_MOST_CHAINS = 10_000
_MOST_ITERATIONS = 10_000_000
_NOT_RECORDED = ("rng", "workers", "executor", "checkpoint", "progress")  # a result records its seed itself


@dataclass(frozen=True, kw_only=True)
class RunSettings(Schedule):
    """The keywords of the entry points, where they are described. `Schedule` has those of a run's length."""

    distances: ArrayLike | None = None
    sampler: str = "auto"
    law: str = "learnt"
    dipole: bool = False
    priors: Priors | Mapping[str, Any] | None = None
    edges: Edges | None = None
    lmax: int | None = None
    cl: ArrayLike | None = None
    log_cl: ArrayLike | None = None
    rng: Seed = None
    workers: int | None = None
    executor: Executor | None = None
    checkpoint: Checkpoint = None
    progress: Progress = None

    def checked(self, nside: int, tracers: int) -> Self:
        """The same settings as plain values, with the defaults that depend on the resolution filled in."""
        if self.cl is not None and self.log_cl is not None:
            raise InputError("both cl and log_cl are given: fix the spectrum with one of them.")
        lmax = check_integer("lmax", stable_lmax(nside, self.lmax), 2)
        if self.distances is not None and self.edges is not None:
            raise InputError(
                "a run with distances has no bandpowers, so edges would do nothing: drop it, and give the "
                "shells that you want to measure_bands (galdens bands)."
            )
        edges = band_edges(lmax, lmin=2) if self.edges is None else self.edges
        if self.samples is not None:
            check_integer("samples", self.samples, 1, _MOST_ITERATIONS)
        return replace(
            self,
            distances=None if self.distances is None else check_distances(self.distances, tracers).tolist(),
            chains=check_integer("chains", self.chains, 1, _MOST_CHAINS),
            warmup=check_integer("warmup", self.warmup, 0, _MOST_ITERATIONS),
            samples=None if self.samples is None else int(self.samples),
            max_samples=check_integer("max_samples", self.max_samples, 1),
            draws=check_integer("draws", self.draws, 0),
            max_steps=check_integer("max_steps", self.max_steps, 1),
            stop_early=check_flag("stop_early", self.stop_early),
            sampler=check_choice("sampler", self.sampler, tuple(SAMPLERS)),
            law=check_choice("law", self.law, LAWS),
            dipole=check_flag("dipole", self.dipole),
            priors=check_priors(self.priors),
            edges=check_edges(edges, lmax, 1).tolist(),
            lmax=lmax,
            cl=None if self.cl is None else check_spectrum("cl", self.cl, lmax).tolist(),
            log_cl=None if self.log_cl is None else check_spectrum("log_cl", self.log_cl, lmax).tolist(),
        )

    def as_json(self) -> dict[str, Any]:
        """Checked settings as a result records them, in the types that JSON gives back."""
        values = {
            each.name: getattr(self, each.name) for each in fields(self) if each.name not in _NOT_RECORDED
        }
        if self.distances is None:
            del values["distances"]
        priors = asdict(check_priors(self.priors))
        values["priors"] = {name: np.array(prior).tolist() for name, prior in priors.items()}
        return values
