"""Contamination templates as terms of the log rate, and their regression on the counts."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galdens.errors import DataWarning, InputError
from galdens.frames import to_vectors
from galdens.spectra.measure import MeasuredSpectrum, measure_spectrum
from galdens.spectra.tools import band_edges, band_powers, from_bands, multiplicity
from galdens.sphere.pixels import angles
from galdens.sphere.transforms import Sphere
from galdens.survey import Survey, without_spikes

_HINGES = (0.5, 0.9, 0.15, 0.75, 0.98)  # the quantiles at which a response may bend; the first two test it
_CURVED = 3.0  # standard errors, from which a curve joins the model


class Term(NamedTuple):
    """One map of the log rate. A coefficient of 1 is a slope of 1/`unit` in the template as given."""

    name: str
    kind: str  # "level", "slope", "curve" or "dipole"
    values: NDArray[np.float32]  # (npix,)
    unit: float = 1.0


def standardised(survey: Survey, name: str, values: NDArray, kind: str = "slope") -> Term | None:
    """A term of mean 0 and variance 1 on the observed sky, or None if it is constant there.

    A spiky one is scaled down further. In the mask it keeps to its observed range, and is 0 if undefined.
    """
    seen = values[survey.observed]
    mean, low, high = np.average(seen, weights=survey.completeness[survey.observed]), seen.min(), seen.max()
    if high - low <= 1e-7 * abs(mean):
        return None
    unit = float(max((high - low) * np.std((seen - mean) / (high - low)), (high - low) / 30))
    return Term(name, kind, np.nan_to_num((values.clip(low, high) - mean) / unit).astype(np.float32), unit)


def linear_terms(survey: Survey, *, dipole: bool = False) -> list[Term]:
    """The mean count, each template's slope and, if wanted, the dipole's three components."""
    terms = [Term("", "level", np.broadcast_to(np.float32(1), survey.counts.shape))]
    for name, values in survey.templates.items():
        if (term := standardised(survey, name, values)) is None:
            raise InputError(
                f"the template {name!r} is constant on the observed sky, so it has no effect: drop it."
            )
        terms.append(term)
    if dipole:
        if "dipole" in survey.templates:
            raise InputError("a template is called 'dipole', as the free dipole is: rename the template.")
        theta, phi = np.degrees(angles(survey.nside))
        terms += [Term("dipole", "dipole", axis.astype(np.float32)) for axis in to_vectors(phi, 90 - theta).T]
    return terms


def gram(maps: NDArray, weight: NDArray) -> NDArray[np.float64]:
    """Σ weight · t_i t_j over the pixels, in double precision."""
    parts = [slice(start, start + 2**15) for start in range(0, len(weight), 2**15)]
    return np.sum(
        [(maps[:, p] * weight[p].astype(float)) @ maps[:, p].T.astype(float) for p in parts], axis=0
    )


def orthonormal(maps: NDArray, weight: NDArray) -> NDArray:
    """Rows that span what `maps` span, and are orthonormal under this weight."""
    values, vectors = np.linalg.eigh(gram(maps, weight))
    kept = values > 1e-9 * values.max()
    return ((vectors[:, kept] / np.sqrt(values[kept])).T @ maps).astype(np.float32)


class Fit:
    """The regression of the counts on some terms, with no regard to the clustering's correlations.

    Attributes
    ----------
    maps : (terms, observed pixels) array
    coefficients : (terms,) array
    expected, weight : (observed pixels,) arrays
        The fitted counts, and the inverse variance of the counts over them.
    """

    def __init__(self, survey: Survey, terms: Sequence[Term], lmax: int | None = None) -> None:
        self.survey, self.terms, self.sphere = survey, list(terms), Sphere(survey.nside, lmax)
        self.maps = np.array([term.values[survey.observed] for term in terms])
        self.counts = without_spikes(survey).counts[survey.observed]
        rate = self.expected = survey.completeness[survey.observed] * survey.mean_count
        scatter = max(np.sum((self.counts - rate) ** 2 - rate) / np.sum(rate**2), 0)
        self.coefficients, ridge = np.zeros(len(terms)), 4 * np.eye(len(terms))
        for _ in range(30):
            self.weight = self.expected / (1 + scatter * self.expected)
            pull = self.maps @ (self.weight * (self.counts / self.expected - 1)) - ridge @ self.coefficients
            step = np.linalg.solve(gram(self.maps, self.weight) + ridge, pull)
            change = np.abs(step @ self.maps).max()
            self.coefficients += step / max(1, change)
            self.expected = rate * np.exp(self.coefficients @ self.maps)
            if change < 1e-3:
                break

    def on_sky(self, values: NDArray) -> NDArray:
        """A full-sky map from values on the observed pixels, with 0 in the mask."""
        sky = np.zeros(self.sphere.npix, np.float32)
        sky[self.survey.observed] = values
        return sky

    @cached_property
    def basis(self) -> NDArray:
        """The terms, made orthonormal under `weight`."""
        return orthonormal(self.maps, self.weight)

    @cached_property
    def spectrum(self) -> MeasuredSpectrum:
        """The spectrum of what the fit leaves. Its smooth curve has the eaten power roughly restored."""
        sphere, edges = self.sphere, band_edges(self.sphere.lmax)
        rest = Survey(
            self.on_sky(self.counts),
            self.on_sky(self.expected / self.expected.max()),
            completeness_error=self.survey.completeness_error,
        )
        measured = measure_spectrum(rest, sphere.lmax)
        eaten = sum(sphere.power(sphere.adjoint(self.on_sky(row * self.weight))) for row in self.basis)
        kept = np.maximum(1 - band_powers(eaten, edges) * 4 * np.pi / self.weight.sum(), 0.2)
        return MeasuredSpectrum(measured.cl, measured.smooth / from_bands(kept, edges), measured.white)

    def significance(self, term: Term, spectrum: MeasuredSpectrum) -> float:
        """By how many standard errors what the fit leaves follows a term, on a sky of this spectrum.

        The statistic is linear in the counts, plays down the scales that cluster most, and is blind to the
        fitted terms. Its variance is that of the clustering and the shot noise together.
        """
        sphere, seen, cl = self.sphere, self.survey.observed, spectrum.correlated(self.sphere.area)
        noise = 1 / self.expected + spectrum.white + self.survey.completeness_error[seen] ** 2

        def blind(probe: NDArray) -> NDArray:
            return probe - self.weight * (self.basis @ probe.astype(np.float32) @ self.basis)

        probe = blind(whole := self.weight * term.values[seen])
        if np.abs(probe).max() < 1e-3 * np.abs(whole).max():
            return 0.0
        signal = cl * np.mean(1 / noise) / sphere.area
        gain = (signal / (1 + signal)).astype(np.float32)[sphere.ell]
        probe -= sphere.synthesis(gain * sphere.analysis(self.on_sky(probe)))[seen]
        probe = blind(probe * self.weight / self.weight.max())
        clustering = multiplicity(sphere.lmax) * cl @ sphere.power(sphere.adjoint(self.on_sky(probe)))
        return float(probe @ (self.counts / self.expected - 1) / np.sqrt(clustering + probe**2 @ noise))


def _curve(survey: Survey, values: NDArray, *parents: Term) -> list[Term]:
    """A term for what `values` add to their parents' slopes, so that those stay the mean slopes."""
    seen = survey.observed
    maps, weight = (
        np.array([np.ones_like(values), *(each.values for each in parents), values]),
        survey.completeness,
    )
    products = gram(maps[:, seen], weight[seen])
    rest = values - np.linalg.lstsq(products[:-1, :-1], products[:-1, -1])[0] @ maps[:-1]
    if rest[seen].std() <= 1e-3 * values[seen].std():
        return []
    term = standardised(survey, " × ".join(each.name for each in parents), rest, "curve")
    return [] if term is None else [term]


def _hinges(survey: Survey, term: Term, levels: Sequence[float]) -> list[Term]:
    knots = np.unique(np.quantile(term.values[survey.observed], levels).astype(np.float32))
    return [each for knot in knots for each in _curve(survey, np.maximum(term.values, knot), term)]


def _acts(fit: Fit, term: Term) -> bool:
    """Whether the counts follow one of the fitted terms beyond doubt."""
    without = Fit(fit.survey, [each for each in fit.terms if each is not term], fit.sphere.lmax)
    return abs(without.significance(term, fit.spectrum)) > 4


def fit_selection(
    survey: Survey, *, dipole: bool = False, lmax: int | None = None, generous: bool = False
) -> Fit:
    """Regress on the templates, with the curves and the products of two that the counts call for.

    A `generous` fit adds those of the templates that clearly act, called for or not. They would eat power
    if subtracted, and cost only variance if marginalised.
    """
    fit = Fit(survey, linear_terms(survey, dipole=dipole), lmax)
    slopes = [each for each in zip(fit.terms, fit.coefficients, strict=True) if each[0].kind == "slope"]
    ranked = [term for term, _ in sorted(slopes, key=lambda each: -abs(each[1]))]

    def terms_of(group: tuple[Term, ...], levels: Sequence[float] = _HINGES) -> list[Term]:
        if len(group) == 1:
            return _hinges(survey, group[0], levels)
        return _curve(survey, group[0].values * group[1].values, *group)

    def strength(terms: list[Term], spectrum: MeasuredSpectrum) -> float:
        return max((abs(fit.significance(term, spectrum)) for term in terms), default=0)

    groups: list[tuple[Term, ...]] = [*combinations(ranked, 1), *combinations(ranked[:4], 2)]
    if acting := {term.name for term in ranked[:4] if generous and _acts(fit, term)}:
        sure = [
            term for group in groups if acting & {each.name for each in group} for term in terms_of(group)
        ]
        groups = [group for group in groups if acting.isdisjoint(each.name for each in group)]
        fit = Fit(survey, fit.terms + sure, lmax)
    scores = [strength(terms_of(group, _HINGES[:2]), fit.spectrum) for group in groups]
    # A smooth response passes for power and hides itself: the likeliest are tried without their power.
    for rank, index in enumerate(np.argsort(scores)[::-1]):
        if (rank < 2 or scores[index] > _CURVED) and (terms := terms_of(groups[index])):
            trial = Fit(survey, fit.terms + terms, lmax)
            fit = trial if strength(terms, trial.spectrum) > _CURVED else fit
    return fit


def warn_if_collinear(fit: Fit) -> None:
    """Warn of templates whose coefficients the counts cannot tell apart."""
    terms = [term for term in fit.terms if term.kind != "curve"]
    products = gram(fit.maps[: len(terms)], fit.weight)
    norm = np.sqrt(np.diag(products))
    inflation = np.diag(np.linalg.inv(products / np.outer(norm, norm) + 1e-9 * np.eye(len(norm))))
    names = [repr(t.name) for t, each in zip(terms, inflation, strict=True) if each > 1e5 and t.name]
    if names:
        warnings.warn(
            f"the templates {', '.join(dict.fromkeys(names))} repeat each other on the observed sky. The "
            "map and its spectrum are right, but their separate coefficients mean nothing: drop one.",
            DataWarning,
            stacklevel=4,
        )


def selection_map(survey: Survey, terms: Sequence[Term], coefficients: NDArray) -> NDArray[np.float64]:
    """exp Σ β t without the dipole, scaled to a mean of 1 on the observed sky."""
    log_selection = np.zeros(survey.counts.size)
    for term, beta in zip(terms, coefficients, strict=True):
        if term.kind in ("slope", "curve"):
            log_selection += beta * term.values
    seen = log_selection[survey.observed]
    return np.exp(log_selection.clip(seen.min(), seen.max())) / np.exp(seen).mean()


def named_coefficients(terms: Sequence[Term], draws: NDArray) -> dict[str, NDArray]:
    """Each template's slope (m,) in its own units, and the dipole (m, 3), from draws (m, terms)."""
    named = {t.name: draws[:, j] / t.unit for j, t in enumerate(terms) if t.kind == "slope"}
    axes = [j for j, term in enumerate(terms) if term.kind == "dipole"]
    return named | ({"dipole": draws[:, axes]} if axes else {})
