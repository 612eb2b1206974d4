"""The priors of the posterior's model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, check_choice, check_number
from galdens.spectra.tools import random_walk

# Galaxy spectra flatten at the lowest ℓ. A pure power law would carry too much power there, and on a
# small footprint that loosens the mean count.
_TURNOVER = 3
_PIVOT = 20  # the ℓ near which the priors of a curve's level and slope apply

# A prior outside these limits would overflow single precision.
_LARGEST_CENTRE = 30
_WIDTHS = (1e-6, 100)


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Normal priors: a pair is (centre, width), and one number is a width about 0.

    The defaults are proper, and wider than any galaxy survey needs.

    Attributes
    ----------
    log_power : pair
        log C_ℓ of the Gaussian field, near ℓ = 20.
    slope : pair
        d log C / d log(ℓ + 3) there.
    curvature : float
        The change of that slope over one e-fold of ℓ. Raise it to let the spectrum wiggle.
    log_variance : pair
        log v, the logarithm of the variance of the small-scale factor.
    skew : pair
        The skewness parameter s of the field's non-linear transform. Beyond about 0.5 it is squeezed,
        to stay under 1.5.
    tail : pair
        logit(π / 0.16), where π is the mixture weight of the small-scale factor's wide component.
    log_count : float
        The logarithm of the mean count, over the observed one.
    coefficient : float
        The change of the log rate over one standard deviation of a template.
    dipole : float
        Each component of the dipole.
    correlation : float
        artanh of two tracers' (partial) correlation.

    Examples
    --------
    >>> Priors(curvature=1.5, skew=(0.2, 0.1)).skew
    (0.2, 0.1)
    """

    log_power: tuple[float, float] = (math.log(2e-4), 2.5)
    slope: tuple[float, float] = (-1.0, 1.0)
    curvature: float = 0.7
    log_variance: tuple[float, float] = (math.log(0.1), 2.5)
    skew: tuple[float, float] = (0.0, 0.4)
    tail: tuple[float, float] = (-0.5, 1.2)
    log_count: float = 2.0
    coefficient: float = 0.5
    dipole: float = 0.2
    correlation: float = 1.5

    def __post_init__(self) -> None:
        for each in fields(self):
            name = f"the prior {each.name}"
            value = getattr(self, each.name)
            if isinstance(each.default, tuple):
                object.__setattr__(self, each.name, _checked_pair(name, value))
            else:
                object.__setattr__(self, each.name, check_number(name, value, *_WIDTHS))


def _checked_pair(name: str, value: Any) -> tuple[float, float]:
    if not isinstance(value, tuple | list | np.ndarray) or len(value) != 2:
        raise InputError(f"{name} is {value!r}: give a centre and a width.")
    centre = check_number(f"the centre of {name}", value[0], -_LARGEST_CENTRE, _LARGEST_CENTRE)
    width = check_number(f"the width of {name}", value[1], *_WIDTHS)
    return centre, width


def check_priors(priors: Priors | Mapping[str, Any] | None) -> Priors:
    """`Priors` from themselves, from a dict of their keywords, or from None."""
    if isinstance(priors, Priors):
        return priors
    if not isinstance(priors, Mapping | None):
        raise InputError(f"priors is {priors!r}: give a galdens.Priors, or a dict of its keywords.")
    names = [each.name for each in fields(Priors)]
    return Priors(**{check_choice("a prior", name, names): value for name, value in (priors or {}).items()})


def interpolation_matrix(knots: NDArray, lmax: int) -> NDArray[np.float64]:
    """What interpolates linearly in log(ℓ + 3) between values at these multipoles: (lmax + 1, knots)."""
    log_knots = np.log(knots + _TURNOVER)
    log_ell = np.log(np.arange(lmax + 1) + _TURNOVER)
    return np.array([np.interp(log_ell, log_knots, unit) for unit in np.eye(len(knots))]).T


def smooth_curve_prior(
    knots: NDArray, level: tuple[float, float], slope: tuple[float, float], curvature: float
) -> tuple[NDArray, NDArray]:
    """`random_walk_prior` for a curve in log(ℓ + 3), with knots at these multipoles."""
    log_knots = np.log(knots + _TURNOVER)
    pivot = int(np.abs(log_knots[:-1] - math.log(_PIVOT + _TURNOVER)).argmin())
    return random_walk_prior(log_knots, pivot, level, slope, curvature)


def random_walk_prior(
    log_knots: NDArray, pivot: int, level: tuple[float, float], slope: tuple[float, float], curvature: float
) -> tuple[NDArray, NDArray]:
    """The centre and the precision matrix of a curve's values at the knots.

    Three kinds of linear combination of the values are independent and normal: the curve's `level` and its
    `slope` at the knot `pivot`, each given as (centre, width), and every change of slope from one interval to
    the next. The slope does a random walk, with a step of `curvature` over one e-fold.
    """
    centre = level[0] + slope[0] * (log_knots - log_knots[pivot])

    values = np.eye(len(log_knots))
    slopes, slope_changes = random_walk(log_knots)
    whitening = np.vstack([values[pivot] / level[1], slopes[pivot] / slope[1], slope_changes / curvature])
    return centre, whitening.T @ whitening
