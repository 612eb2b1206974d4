"""The selection: the log rate gains Σ β_j t_j, for the mean count, the templates and the dipole.

The field can imitate a template, so β hardly moves at a fixed field. Its mass is therefore sheared: a step
in β takes the Wiener filter of its template out of the field.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.hmc import Shear
from galdens.methods.posterior.model import Block, Canvas, Near, Pass
from galdens.methods.posterior.priors import Priors
from galdens.methods.posterior.sample import Sample
from galdens.systematics.regression import Fit, gram


class Selection(Block):
    """The coefficients of every sample's terms, from each one's regression and its field's variance."""

    name = "selection"

    def __init__(
        self, samples: Sequence[Sample], fits: Sequence[Fit], variances: Sequence[float], priors: Priors
    ) -> None:
        self.samples, self.terms = samples, [fit.terms for fit in fits]
        self.maps = [fit.maps.astype(samples[0].rate.dtype, copy=False) for fit in fits]
        ends = np.cumsum([len(terms) for terms in self.terms])
        self.parts = [slice(end - len(terms), end) for end, terms in zip(ends, self.terms, strict=True)]
        self.guess = np.concatenate([fit.coefficients for fit in fits])
        self.guess[[part.start for part in self.parts]] -= np.divide(variances, 2)  # E exp z > 1
        widths = {"level": priors.log_count, "slope": priors.coefficient, "dipole": priors.dipole}
        widths["curve"] = priors.coefficient / 2
        self.precision = np.diag([widths[term.kind] ** -2 for terms in self.terms for term in terms])
        self.centre = np.zeros_like(self.guess)

    def evaluate(self, x: NDArray, gradient: NDArray, now: Pass) -> Iterator[None]:
        for log_rate, maps, part in zip(now.log_rate, self.maps, self.parts, strict=True):
            log_rate += x[part] @ maps if len(maps) > 1 else x[part.start]
        yield
        for i, (maps, part) in enumerate(zip(self.maps, self.parts, strict=True)):
            gradient[part] = maps @ now.force[i]

    def approximate(self, x: NDArray, near: Near) -> Iterator[None]:
        for i, (sample, maps, part) in enumerate(zip(self.samples, self.maps, self.parts, strict=True)):
            expected = sample.rate * np.exp(x[part].astype(np.float32) @ maps)
            near.expected[i] = expected * float(sample.counts.sum(dtype=float) / expected.sum(dtype=float))
        yield
        wiener = near.wiener
        filtered = np.array(
            [wiener({i: t * near.precision[i]}) for i, maps in enumerate(self.maps) for t in maps]
        )
        near.shear = Shear(self.where, wiener.where, filtered)
        stiffness = np.array([filtered @ wiener.pull(row).astype(float) for row in filtered])
        for i, imitated in enumerate(zip(*map(wiener.maps, filtered), strict=True)):
            left = np.array(imitated)
            left[self.parts[i]] -= self.maps[i]
            stiffness += gram(left, near.precision[i])
        near.add(self.where, (stiffness + stiffness.T) / 2, 1)

    def paint(self, x: NDArray, canvas: Canvas) -> None:
        canvas.terms = self.maps
        for i, (terms, maps, part) in enumerate(zip(self.terms, self.maps, self.parts, strict=True)):
            beta, dipole = x[part], np.array([term.kind == "dipole" for term in terms])
            rate = canvas.rate[i] * np.exp((beta * ~dipole) @ maps)
            canvas.mean_count[i] *= rate.sum(dtype=float) / canvas.rate[i].sum(dtype=float)
            canvas.rate[i] = rate * np.exp(beta[dipole] @ maps[dipole])
            if len(beta) > 1:
                canvas.trace[f"{i}/terms"] = beta[1:].astype(float)
