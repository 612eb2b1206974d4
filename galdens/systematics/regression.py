"""Templates of imaging systematics as terms of the log rate, and their regression on the counts."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import combinations, permutations
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from galdens.counts import pixel_precision
from galdens.errors import InputError, warn
from galdens.frames import to_vectors
from galdens.spectra.measure import MeasuredSpectrum, measure_spectrum
from galdens.spectra.tools import band_edges, band_powers, from_bands, multiplicity
from galdens.sphere.pixels import angles
from galdens.sphere.transforms import Sphere
from galdens.survey import Survey, without_spikes

# A response may be piecewise linear, with knots at these quantiles of the template. The first two test it.
_KNOTS = (0.5, 0.9, 0.15, 0.75, 0.98)
_TEST_KNOTS = _KNOTS[:2]
_NON_LINEAR = 3.0  # standard errors, from which a non-linear term joins the model
_BEYOND_DOUBT = 4  # standard errors, from which a template clearly acts
_STRONGEST = 4  # the templates whose products are tried
_ALWAYS_TRIED = 2  # the likeliest groups of non-linear terms, whatever their first significance

_CONSTANT = 1e-7  # a template's range over its mean, at which single precision leaves only rounding
_WIDEST_RANGE = 30  # of a standardised term, so that a spike cannot overflow the rate
_DEGENERATE = 1e-9  # the relative eigenvalue under which a combination of terms is no new map
_NOTHING_NEW = 1e-3  # a map adds nothing if the other terms leave this share of it
_COLLINEAR = 1e5  # the factor by which the other terms inflate the variance of a repeated template's slope
_CHUNK = 2**15  # pixels that are copied to double precision at a time

_PRIOR_PRECISION = 4  # of each standardised coefficient: it only keeps degenerate terms finite
_MOST_STEPS = 30  # of Fisher scoring, which usually needs five
_SETTLED = 1e-3  # the largest change of the log rate at which it stops
_LEAST_KEPT = 0.2  # of a band's power: more is not restored, since it would be mostly noise


class Sky(Protocol):
    """The pixels on which terms are defined: those of a `Survey`, or some of a finer grid."""

    @property
    def observed(self) -> NDArray[np.bool_]: ...
    @property
    def completeness(self) -> NDArray[np.float64]: ...
    @property
    def templates(self) -> Mapping[str, NDArray[np.float64]]: ...


class Term(NamedTuple):
    """One map of the log rate. A coefficient of 1 is a slope of 1/`unit` in the template as given."""

    name: str
    kind: str  # "level", "slope", "curve" or "dipole"
    values: NDArray[np.float32]  # (npix,)
    unit: float = 1.0


def standardised(survey: Sky, name: str, values: NDArray, kind: str = "slope") -> Term | None:
    """A term of mean 0 and variance 1 on the observed sky, or None if it is constant there.

    A spiky one is scaled down further. In the mask it keeps to its observed range, and is 0 if undefined.
    """
    seen = values[survey.observed]
    mean = np.average(seen, weights=survey.completeness[survey.observed])
    low = seen.min()
    high = seen.max()
    span = high - low
    if span <= _CONSTANT * abs(mean):
        return None
    spread = span * np.std((seen - mean) / span)  # in units of the span, so that no square overflows
    unit = float(max(spread, span / _WIDEST_RANGE))
    scaled = np.nan_to_num((values.clip(low, high) - mean) / unit)
    return Term(name, kind, scaled.astype(np.float32), unit)


def linear_terms(survey: Survey, *, dipole: bool = False) -> list[Term]:
    """The mean count, each template's slope and, if wanted, the dipole's three components."""
    terms = _level_and_slopes(survey)
    if dipole:
        if "dipole" in survey.templates:
            raise InputError("a template is called 'dipole', as the free dipole is: rename the template.")
        theta, phi = np.degrees(angles(survey.nside))
        terms += _dipole_terms(to_vectors(phi, 90 - theta))
    return terms


def _level_and_slopes(sky: Sky) -> list[Term]:
    terms = [Term("", "level", np.broadcast_to(np.float32(1), sky.completeness.shape))]
    for name, values in sky.templates.items():
        term = standardised(sky, name, values)
        if term is None:
            raise InputError(
                f"the template {name!r} is constant on the observed sky, so it has no effect: drop it."
            )
        terms.append(term)
    return terms


def _dipole_terms(vectors: NDArray[np.float64]) -> list[Term]:
    return [Term("dipole", "dipole", axis.astype(np.float32)) for axis in vectors.T]


def same_terms(chosen: Sequence[Term], sky: Sky, centres: NDArray[np.float64]) -> list[Term]:
    """The terms that a fit has `chosen`, made anew on other pixels, which have these centres (n, 3)."""
    terms = _level_and_slopes(sky)
    slopes = terms[1:]
    curves = {term.name for term in chosen if term.kind == "curve"}
    for group in [*((slope,) for slope in slopes), *permutations(slopes, 2)]:
        if _name_of(group) in curves:
            terms += _non_linear_terms(sky, group, _KNOTS)
    if any(term.kind == "dipole" for term in chosen):
        terms += _dipole_terms(centres)
    return terms


def _name_of(group: Sequence[Term]) -> str:
    return " × ".join(each.name for each in group)


def gram(maps: NDArray, weight: NDArray) -> NDArray[np.float64]:
    """Σ weight · t_i t_j over the pixels, in double precision."""
    products = []
    for start in range(0, len(weight), _CHUNK):
        part = slice(start, start + _CHUNK)
        products.append((maps[:, part] * weight[part].astype(float)) @ maps[:, part].T.astype(float))
    return np.sum(products, axis=0)


def orthonormalising(products: NDArray) -> NDArray[np.float64]:
    """The matrix that makes some maps orthonormal, from their `gram`. It drops what they repeat."""
    values, vectors = np.linalg.eigh(products)
    kept = values > _DEGENERATE * values.max()
    return (vectors[:, kept] / np.sqrt(values[kept])).T


def orthonormal(maps: NDArray, weight: NDArray) -> NDArray:
    """Rows that span what `maps` span, and are orthonormal under this weight."""
    return (orthonormalising(gram(maps, weight)) @ maps).astype(np.float32)


def regress(
    maps: NDArray, counts: NDArray, uniform: NDArray, overdispersion: float
) -> tuple[NDArray, NDArray, NDArray]:
    """The coefficients β, the fitted counts μ and the weights W of `Fit`, from the counts of β = 0."""
    coefficients = np.zeros(len(maps))
    prior = _PRIOR_PRECISION * np.eye(len(maps))
    expected = uniform
    for _ in range(_MOST_STEPS):
        weight = pixel_precision(expected, overdispersion)
        score = maps @ (weight * (counts / expected - 1)) - prior @ coefficients
        step = np.linalg.solve(gram(maps, weight) + prior, score)
        change = np.abs(step @ maps).max()
        coefficients += step / max(1, change)  # no pixel's log rate moves by more than 1
        expected = uniform * np.exp(coefficients @ maps)
        if change < _SETTLED:
            break
    return coefficients, expected, weight


class Fit:
    """The regression of the counts on some terms, with no regard to the clustering's correlations.

    The counts y have the mean μ = w m̄ exp(Σ β t) and the variance μ + v μ², where v is their overdispersion.
    Fisher scoring solves Σ t W (y/μ - 1) = 0 for β, with the weight W = μ / (1 + v μ).

    Attributes
    ----------
    maps : (terms, observed pixels) array
    coefficients : (terms,) array
    expected, weight : (observed pixels,) arrays
        The fitted counts, and the inverse variance of the counts over them.
    """

    def __init__(self, survey: Survey, terms: Sequence[Term], lmax: int | None = None) -> None:
        self.survey = survey
        self.terms = list(terms)
        self.sphere = Sphere(survey.nside, lmax)
        self.maps = np.array([term.values[survey.observed] for term in terms])
        self.counts = without_spikes(survey).counts[survey.observed]

        uniform = survey.completeness[survey.observed] * survey.mean_count
        overdispersion = max(np.sum((self.counts - uniform) ** 2 - uniform) / np.sum(uniform**2), 0)
        self.coefficients, self.expected, self.weight = regress(
            self.maps, self.counts, uniform, overdispersion
        )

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
    def _removed(self) -> NDArray[np.float64]:
        """The spectrum (lmax + 1,) of the weighted terms, summed over them."""
        sphere = self.sphere
        return np.sum(
            [sphere.power(sphere.adjoint(self.on_sky(row * self.weight))) for row in self.basis], axis=0
        )

    @property
    def absorbed_variance(self) -> float:
        """The expected variance of the clustering that the fit takes for selection."""
        modes = multiplicity(self.sphere.lmax)
        return float(modes * self.spectrum.smooth @ self._removed / self.weight.sum())

    @cached_property
    def spectrum(self) -> MeasuredSpectrum:
        """The spectrum of what the fit leaves. Its smooth curve has the removed power roughly restored."""
        sphere = self.sphere
        edges = band_edges(sphere.lmax)
        rest = Survey(
            self.on_sky(self.counts),
            self.on_sky(self.expected / self.expected.max()),
            completeness_error=self.survey.completeness_error,
        )
        measured = measure_spectrum(rest, sphere.lmax)
        kept = np.maximum(1 - band_powers(self._removed, edges) * 4 * np.pi / self.weight.sum(), _LEAST_KEPT)
        return MeasuredSpectrum(measured.cl, measured.smooth / from_bands(kept, edges), measured.white)

    def significance(self, term: Term, spectrum: MeasuredSpectrum) -> float:
        """By how many standard errors what the fit leaves follows a term, on a sky of this spectrum.

        The statistic is p · (y/μ - 1). The probe p is the weighted term, less the scales that cluster most,
        and is blind to the fitted terms. The statistic's variance is that of the clustering and the noise:

            Σ_ℓm C_ℓ |p_ℓm|² + Σ_pixels p² N.
        """
        sphere = self.sphere
        seen = self.survey.observed
        cl = spectrum.correlated(sphere.area)
        noise = 1 / self.expected + spectrum.white + self.survey.completeness_error[seen] ** 2

        weighted = self.weight * term.values[seen]
        probe = self._deprojected(weighted)
        if np.abs(probe).max() < _NOTHING_NEW * np.abs(weighted).max():
            return 0.0
        signal_to_noise = cl * np.mean(1 / noise) / sphere.area
        wiener_gain = (signal_to_noise / (1 + signal_to_noise)).astype(np.float32)[sphere.ell]
        probe -= sphere.synthesis(wiener_gain * sphere.analysis(self.on_sky(probe)))[seen]
        probe = self._deprojected(probe * self.weight / self.weight.max())

        clustering = multiplicity(sphere.lmax) * cl @ sphere.power(sphere.adjoint(self.on_sky(probe)))
        return float(probe @ (self.counts / self.expected - 1) / np.sqrt(clustering + probe**2 @ noise))

    def _deprojected(self, probe: NDArray) -> NDArray:
        """The probe (observed pixels,), made blind to the fitted terms."""
        return probe - self.weight * (self.basis @ probe.astype(np.float32) @ self.basis)


def _beyond_slopes(survey: Sky, values: NDArray, sources: Sequence[Term]) -> list[Term]:
    """A term for what `values` add to the slopes of their sources, so that those stay the mean slopes."""
    seen = survey.observed
    maps = np.array([np.ones_like(values), *(each.values for each in sources), values])
    products = gram(maps[:, seen], survey.completeness[seen])
    slopes = np.linalg.lstsq(products[:-1, :-1], products[:-1, -1])[0]
    rest = values - slopes @ maps[:-1]
    if rest[seen].std() <= _NOTHING_NEW * values[seen].std():
        return []
    term = standardised(survey, _name_of(sources), rest, "curve")
    return [] if term is None else [term]


def _non_linear_terms(survey: Sky, group: Sequence[Term], quantiles: Sequence[float]) -> list[Term]:
    """The product of two templates, or the pieces of the response to one, with knots at its `quantiles`."""
    if len(group) == 2:
        return _beyond_slopes(survey, group[0].values * group[1].values, group)
    values = group[0].values
    terms = []
    for knot in np.unique(np.quantile(values[survey.observed], quantiles).astype(np.float32)):
        terms += _beyond_slopes(survey, np.maximum(values, knot), group)
    return terms


def _clearly_acts(fit: Fit, term: Term) -> bool:
    """Whether the counts follow one of the fitted terms beyond doubt."""
    without = Fit(fit.survey, [each for each in fit.terms if each is not term], fit.sphere.lmax)
    return abs(without.significance(term, fit.spectrum)) > _BEYOND_DOUBT


def _strength(fit: Fit, terms: Sequence[Term], spectrum: MeasuredSpectrum) -> float:
    """The highest significance of these terms in what the fit leaves."""
    return max((abs(fit.significance(term, spectrum)) for term in terms), default=0)


def fit_selection(
    survey: Survey, *, dipole: bool = False, lmax: int | None = None, generous: bool = False
) -> Fit:
    """Regress on the templates, with the piecewise-linear responses and products that the counts call for.

    A `generous` fit adds those of the templates that clearly act, called for or not. They would remove power
    if subtracted, and cost only variance if marginalised.
    """
    fit = Fit(survey, linear_terms(survey, dipole=dipole), lmax)
    by_size = np.argsort(-np.abs(fit.coefficients), kind="stable")
    slopes = [fit.terms[index] for index in by_size if fit.terms[index].kind == "slope"]
    groups: list[tuple[Term, ...]] = [(term,) for term in slopes]
    groups += combinations(slopes[:_STRONGEST], 2)

    acting = set()
    if generous:
        acting = {term.name for term in slopes[:_STRONGEST] if _clearly_acts(fit, term)}
    added = []
    doubtful = []
    for group in groups:
        if any(term.name in acting for term in group):
            added += _non_linear_terms(survey, group, _KNOTS)
        else:
            doubtful.append(group)
    if added:
        fit = Fit(survey, fit.terms + added, lmax)
    return _with_significant(fit, doubtful)


def _with_significant(fit: Fit, groups: Sequence[Sequence[Term]]) -> Fit:
    """The fit with the non-linear terms of those groups of templates that the counts call for."""
    survey = fit.survey
    scores = [_strength(fit, _non_linear_terms(survey, group, _TEST_KNOTS), fit.spectrum) for group in groups]
    for rank, index in enumerate(np.argsort(scores)[::-1]):
        if rank >= _ALWAYS_TRIED and scores[index] <= _NON_LINEAR:
            break
        terms = _non_linear_terms(survey, groups[index], _KNOTS)
        if not terms:
            continue
        # A smooth response passes for power and hides itself, so it is judged by the spectrum without it.
        trial = Fit(survey, fit.terms + terms, fit.sphere.lmax)
        if _strength(fit, terms, trial.spectrum) > _NON_LINEAR:
            fit = trial
    return fit


def warn_if_collinear(fit: Fit) -> None:
    """Warn of templates whose coefficients the counts cannot tell apart."""
    terms = [term for term in fit.terms if term.kind != "curve"]
    products = gram(fit.maps[: len(terms)], fit.weight)
    norm = np.sqrt(np.diag(products))
    correlation = products / np.outer(norm, norm)
    inflation = np.diag(np.linalg.inv(correlation + _DEGENERATE * np.eye(len(norm))))
    names = []
    for term, factor in zip(terms, inflation, strict=True):
        if factor > _COLLINEAR and term.kind != "level" and repr(term.name) not in names:
            names.append(repr(term.name))
    if names:
        warn(
            f"the templates {', '.join(names)} repeat each other on the observed sky. The "
            "map and its spectrum are right, but their separate coefficients mean nothing: drop one."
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
    named = {term.name: draws[:, j] / term.unit for j, term in enumerate(terms) if term.kind == "slope"}
    axes = [j for j, term in enumerate(terms) if term.kind == "dipole"]
    if axes:
        named["dipole"] = draws[:, axes]
    return named
