"""The mean count, the templates and the dipole: the log rate gains Σ_j β_j t_j, with t_0 = 1.

The field can imitate a template, so β can hardly move while the field stays. The mass matrix is therefore
sheared: a step in β takes the Wiener filter of its template out of the field.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.mcmc.mass import Shear
from galdens.methods.posterior.mcmc.target import Quantity
from galdens.methods.posterior.model.block import Block, Evaluation, GaussianApproximation, Realisation, Stage
from galdens.methods.posterior.model.priors import Priors
from galdens.methods.posterior.model.tracer import Tracer
from galdens.systematics.regression import Fit, gram


class MeanRate(Block):
    """The coefficients β of every tracer's terms.

    Each tracer's regression in `fits` gives its terms and their first guess, and `variances` is that of its
    log density.
    """

    name = "mean rate"
    stage = Stage.RATE

    def __init__(
        self, tracers: Sequence[Tracer], fits: Sequence[Fit], variances: Sequence[float], priors: Priors
    ) -> None:
        self.tracers = tracers
        self.terms = [fit.terms for fit in fits]
        self.maps = [fit.maps.astype(tracers[0].rate.dtype, copy=False) for fit in fits]  # (terms, observed)
        ends = np.cumsum([len(terms) for terms in self.terms])
        self.parts = [slice(end - len(terms), end) for end, terms in zip(ends, self.terms, strict=True)]

        self.guess = np.concatenate([fit.coefficients for fit in fits])
        for part, variance in zip(self.parts, variances, strict=True):
            self.guess[part.start] -= variance / 2  # since the mean of exp z is exp(variance / 2)

        # Templates that nearly repeat each other have large coefficients that cancel.
        self.unbridled = np.array([term.kind != "level" for terms in self.terms for term in terms])

        widths = {
            "level": priors.log_count,
            "slope": priors.coefficient,
            "curve": priors.coefficient / 2,  # a response departs from a line by less than it slopes
            "dipole": priors.dipole,
        }
        self.prior_centre = np.zeros_like(self.guess)
        self.prior_precision = np.diag([widths[term.kind] ** -2 for terms in self.terms for term in terms])

    def forward(self, x: NDArray, evaluation: Evaluation) -> None:
        for log_rate, maps, part in zip(evaluation.log_rate, self.maps, self.parts, strict=True):
            if len(maps) == 1:
                log_rate += x[part.start]
            else:
                log_rate += x[part] @ maps

    def backward(self, x: NDArray, saved: None, evaluation: Evaluation) -> NDArray:
        return np.concatenate([maps @ evaluation.by_log_rate[i] for i, maps in enumerate(self.maps)])

    def linearise(self, x: NDArray, approximation: GaussianApproximation) -> None:
        for i, tracer in enumerate(self.tracers):
            expected = tracer.rate * np.exp(x[self.parts[i]].astype(np.float32) @ self.maps[i])
            to_total = float(tracer.counts.sum(dtype=float) / expected.sum(dtype=float))
            approximation.expected[i] = expected * to_total

    def add_curvature(self, x: NDArray, approximation: GaussianApproximation) -> None:
        """A step in β_j adds t_j to the log rate, and takes its filter u_j, of map z_j, off the field.

        Along such steps the curvature is u_jᵀ P u_k + (z_j - t_j)ᵀ N⁻¹ (z_k - t_k).
        """
        wiener = approximation.wiener
        solutions = []
        for i, maps in enumerate(self.maps):
            solutions += [wiener.solve({i: term * approximation.precision[i]}) for term in maps]
        filtered = np.array(solutions)
        approximation.shear = Shear(self.where, wiener.where, filtered)

        curvature = np.array([filtered @ wiener.times_prior(u).astype(float) for u in filtered])
        imitations = [wiener.maps(u) for u in filtered]
        for i, part in enumerate(self.parts):
            residuals = np.array([maps[i] for maps in imitations])
            residuals[part] -= self.maps[i]
            curvature += gram(residuals, approximation.precision[i])
        approximation.add(self.where, (curvature + curvature.T) / 2, share=1)

    def realise(self, x: NDArray, realisation: Realisation) -> None:
        realisation.terms = self.maps
        for i, maps in enumerate(self.maps):
            beta = x[self.parts[i]]
            is_dipole = np.array([term.kind == "dipole" for term in self.terms[i]])
            selection = np.exp(np.dot(np.where(is_dipole, 0, beta), maps))
            # A result's `selection` has mean 1 over the observed pixels, and its mean count has the rest.
            realisation.mean_count[i] *= selection.mean(dtype=float)
            realisation.rate[i] = realisation.rate[i] * selection
            if is_dipole.any():
                realisation.rate[i] *= np.exp(beta[is_dipole] @ maps[is_dipole])
            if len(beta) > 1:
                quantity = Quantity("terms", i, "a template's coefficient", check_spread=True)
                realisation.trace[quantity] = beta[1:].astype(float)
        realisation.mean_rate = list(realisation.rate)
