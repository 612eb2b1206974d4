"""The amplitude of a theory that fits some bandpowers best."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from galdens.errors import InputError, check_flag, check_number, warn
from galdens.spectra.tools import Pair, padded, spectra_by_pair

if TYPE_CHECKING:
    from galdens.spectra.bands import Bands

_TOLERATED_SHIFT = 0.2  # of the amplitude, in errors, by what lies beyond the end of a theory


@dataclass(frozen=True)
class AmplitudeFit:
    """What `Bands.fit` finds.

    Attributes
    ----------
    amplitude, error : float
        The factor of the theory that fits best, and its standard error.
    chi2 : float
        The χ² that is left. An error means little if this is far above `dof`.
    dof : int
        The degrees of freedom: the bandpowers that were fitted, less one.
    """

    amplitude: float
    error: float
    chi2: float
    dof: int

    @property
    def p(self) -> float:
        """The chance of a χ² this high, if the theory's shape is right. NaN with no degree of freedom."""
        return float(chdtrc(self.dof, self.chi2)) if self.dof else math.nan

    def __str__(self) -> str:
        decimals = max(0, 1 - math.floor(math.log10(self.error)))
        amplitude = f"amplitude {self.amplitude:.{decimals}f} ± {self.error:.{decimals}f}"
        if not self.dof:
            return f"{amplitude}, from one bandpower"
        return f"{amplitude}; χ² = {self.chi2:.1f} for {self.dof} degrees of freedom, p = {self.p:.2g}"


def fit_amplitude(bands: "Bands", cl: Any, lmin: Any, lmax: Any, pixelised: bool) -> AmplitudeFit:
    """What `Bands.fit` gives."""
    windows = bands.windows if check_flag("pixelised", pixelised) else bands.theory_windows
    if not isinstance(cl, Mapping) and len(bands.pairs) > 1:
        raise InputError(
            f"cl is one spectrum, and there are {len(bands.pairs)}: choose one with bands.of(i, j), or "
            "give a dict, as in {(0, 0): near, (1, 1): far}."
        )
    rows, model, beyond = [], [], []
    for pair, spectrum in spectra_by_pair("cl", cl, bands.pairs).items():
        own = bands.rows_of(*pair)
        low, high = bands.edges[: len(own)], bands.edges[1 : len(own) + 1] - 1
        kept = (low >= _cut("lmin", lmin, pair, 0)) & (high <= _cut("lmax", lmax, pair, math.inf))
        if kept.any() and len(spectrum) <= high[kept][-1]:
            raise InputError(
                f"cl ends at ℓ = {len(spectrum) - 1}, and the bands at {high[kept][-1]}: give C_ℓ from "
                f"ℓ = 0 to {windows.shape[1] - 1}, or a lower lmax."
            )
        rows += own[kept].tolist()
        model += (windows[own[kept]] @ padded(spectrum, windows.shape[1])).tolist()
        beyond += (windows[own[kept]] @ _continuation(spectrum, windows.shape[1])).tolist()
    if not rows:
        raise InputError(
            f"no band lies wholly within lmin and lmax: the edges are {bands.edges.tolist()!r:.200}."
        )
    if not any(model):
        raise InputError("cl is 0 in every band that is fitted, so it has no amplitude: give another theory.")

    covariance = bands.covariance[np.ix_(rows, rows)]
    weights = np.linalg.solve(covariance, model)
    information = weights @ model
    amplitude = weights @ bands.mean[rows] / information
    residual = bands.mean[rows] - amplitude * np.array(model)
    shift = abs(amplitude * weights @ beyond) / math.sqrt(information)
    if shift > _TOLERATED_SHIFT:
        warn(
            "cl ends before the windows do, and is taken as 0 from there. If it goes on as 1/ℓ, the "
            f"amplitude is off by {shift:.1f} of its error: give it up to ℓ = {windows.shape[1] - 1}. If "
            "it is the spectrum of a map, such as a mock's cl, give pixelised=True."
        )
    chi2 = residual @ np.linalg.solve(covariance, residual)
    return AmplitudeFit(float(amplitude), float(information**-0.5), float(chi2), len(rows) - 1)


def _cut(name: str, given: Any, pair: Pair, default: float) -> float:
    """A scale cut of one spectrum."""
    if isinstance(given, Mapping):
        if pair not in given and pair[::-1] not in given:
            raise InputError(f"{name} has no entry for the spectrum {pair}: give one, or None for no cut.")
        given = given.get(pair, given.get(pair[::-1]))
    if given is None or given == default:
        return default
    return check_number(name, given, 0)


def _continuation(cl: NDArray, length: int) -> NDArray[np.float64]:
    """What a spectrum lacks up to this length, if it goes on as 1/ℓ."""
    ell = np.arange(length)
    return np.where(ell >= len(cl), cl[-1] * (len(cl) - 1) / np.maximum(ell, 1), 0)
