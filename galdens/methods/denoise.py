"""Algorithm 3, the M-step: Poisson denoising with a log-normal and a sparsity prior."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from galdens.errors import InputError, check_choice, check_integer, check_number
from galdens.methods.dictionaries import DICTIONARIES, Harmonics, Needlets
from galdens.methods.prox import log_wright_omega, prox_tight_frame, soft_threshold
from galdens.spectra.tools import check_spectrum
from galdens.sphere.transforms import Sphere, as_floats, stable_lmax
from galdens.survey import nside_of

__all__ = ["Denoised", "denoise"]

_TINY = 1e-20  # stands in for 0 in a spectrum, by which the solver divides, and under a logarithm
_START_COUNTS = 3  # added to both y and m̄ in the first guess of z, which is then finite in an empty pixel


@dataclass(frozen=True)
class Denoised:
    """The solution of Algorithm 3, and the way to it.

    Attributes
    ----------
    log_density : (npix,) array
        z = μ + Φα.
    coefficients : array
        α, the coefficients in the dictionary.
    harmonics : ((lmax + 1)²,) array
        The packed harmonic coefficients of z - μ.
    objective : (iterations,) array
        J after each iteration; empty without `history`.
    residual : (iterations,) array
        The rms distance between the data's and the priors' proposals for z. It is 0 at the solution.
    """

    log_density: NDArray
    coefficients: NDArray
    harmonics: NDArray
    objective: NDArray[np.float64]
    residual: NDArray[np.float64]

    @property
    def delta(self) -> NDArray:
        """The overdensity, exp(z) - 1."""
        return np.expm1(self.log_density)


def check_settings(
    nside: int,
    prior_weight: float | None,
    sparsity_weight: float,
    dictionary: str,
    step: float | None,
    relaxation: float,
    tolerance: float,
) -> dict:
    """The solver's keywords, checked, with the default γ = Ω/2 filled in."""
    if prior_weight is None:
        prior_weight = math.pi / (6 * nside**2)
    return {
        "prior_weight": check_number("prior_weight", prior_weight, 0),
        "sparsity_weight": check_number("sparsity_weight", sparsity_weight, 0),
        "dictionary": check_choice("dictionary", dictionary, DICTIONARIES),
        "step": None if step is None else check_number("step", step, 0, strict=True),
        "relaxation": check_number("relaxation", relaxation, 0, 2, strict=True),
        "tolerance": check_number("tolerance", tolerance, 0),
    }


def denoise(
    counts: ArrayLike,
    mean_count: float,
    log_cl: ArrayLike,
    *,
    log_mean: float = 0.0,
    completeness: ArrayLike | None = None,
    prior_weight: float | None = None,
    sparsity_weight: float = 1e-3,
    dictionary: str = "harmonics",
    step: float | None = None,
    relaxation: float = 1.0,
    iterations: int = 40,
    tolerance: float = 0.0,
    lmax: int | None = None,
    history: bool = True,
    callback: Callable[[int, NDArray], object] | None = None,
) -> Denoised:
    r"""Denoise counts: minimise, over α with z = μ + Φα, by Douglas-Rachford splitting,

    .. math::

        J = \Omega \sum_\text{pixels} \big[w\,\bar m\,e^z + (\gamma - y)\,z\big]
            + \gamma \sum_{\ell \ge 1,\,m} \frac{a_{\ell m}^2}{C_\ell} + \lambda\,\|\alpha\|_1,

    where :math:`a_{\ell m}` are the harmonics of Φα. The Gaussian prior leaves the monopole to the data.

    Parameters
    ----------
    counts : (npix,) array
        y, in RING order. float32 counts are solved in single precision.
    mean_count, log_cl, log_mean
        m̄; Σ, as the spectrum C_ℓ of z; and μ.
    completeness : (npix,) array
        The mask w. By default 1: the paper's M-step sees a complete sky.
    prior_weight : float
        γ. The default, Ω/2, makes J the negative log-posterior, times Ω.
    sparsity_weight : float
        λ.
    dictionary : "harmonics" or "needlets"
        Φ.
    step, relaxation : float
        The proximal step β (by default 1/m̄), and θ, between 0 and 2.
    iterations, tolerance
        N_est, and a residual at which to stop sooner.
    lmax : int
        The band limit: at most, and by default, 2·nside.
    history : bool
        Whether to record J.
    callback : callable
        Called with the iteration's number and z.

    References
    ----------
    Equation (7) and Algorithm 3 of Dupé, Fadili & Starck (2011), https://arxiv.org/abs/1103.2210

    Examples
    --------
    >>> from galdens.simulate import mock_survey
    >>> mock = mock_survey(16, mean_count=20, rng=0)
    >>> fit = denoise(mock.full_counts, 20, mock.log_cl)
    >>> bool((fit.delta - mock.delta).std() < (mock.full_counts / 20 - 1 - mock.delta).std())
    True
    """
    y = as_floats(counts)
    nside = nside_of(y, "counts")
    sphere = Sphere(nside, stable_lmax(nside, lmax))
    weight = np.ones(1, y.dtype)
    if completeness is not None:
        weight = np.asarray(completeness, y.dtype)
        if weight.shape != y.shape or not np.all((weight >= 0) & (weight <= 1)):
            raise InputError(f"completeness does not fit: give {y.size} values between 0 and 1.")
        y = np.where(weight > 0, y, 0)
    if not 0 <= y.min() <= y.max() < np.inf:
        raise InputError("counts has negative or non-finite values: give the galaxies in each pixel.")
    mean_count = check_number("mean_count", mean_count, 0, strict=True)
    log_mean = check_number("log_mean", log_mean, -30, 30)
    settings = check_settings(nside, prior_weight, sparsity_weight, dictionary, step, relaxation, tolerance)
    gamma = settings["prior_weight"]
    step = settings["step"] or 1 / mean_count

    stiffness = gamma / np.maximum(check_spectrum("log_cl", log_cl, sphere.lmax), _TINY)
    stiffness[0] = 0
    frame = DICTIONARIES[dictionary](sphere.lmax)
    priors = _Priors(frame, stiffness.astype(y.dtype)[sphere.ell], sparsity_weight, step, relaxation)

    # The iterates are z - μ. The Poisson prox of x is then log ω(x + offset) - log_scale.
    full_rate = mean_count * math.exp(log_mean)
    rate = weight * full_rate
    log_scale = np.log(np.maximum(step * rate, _TINY))
    offset = step * (y - gamma) + log_scale
    # The start is log(y/m̄) at high counts and y/m̄ - 1 at low ones, as the fixed point nearly is.
    anchor = np.log((y + _START_COUNTS) / (rate + _START_COUNTS)) * (1 + _START_COUNTS / full_rate)
    harmonics = np.zeros(sphere.size, y.dtype)
    field = np.zeros_like(y)
    objective = []
    residual = []
    # Douglas-Rachford: field = prox_priors(anchor), then anchor += θ (prox_data(2 field - anchor) - field).
    # The arithmetic is in place, to spare the memory and the time of new maps.
    for iteration in range(check_integer("iterations", iterations, 1)):
        # Analysing the residual, and not the map, keeps the fixed point exact on HEALPix.
        harmonics = priors.prox(harmonics + sphere.analysis(anchor - field))
        field = sphere.synthesis(harmonics)
        reflected = field - anchor
        reflected += field
        reflected += offset
        move = log_wright_omega(reflected)
        move -= log_scale
        move -= field
        residual.append(math.sqrt(np.einsum("i,i", move, move) / move.size))
        move *= relaxation
        anchor += move
        if history:
            data = rate * np.exp(field, dtype=float) + (gamma - y) * (field + log_mean)
            objective.append(sphere.area * data.sum() + priors.value(harmonics))
        if callback is not None:
            callback(iteration, field + log_mean)
        if residual[-1] <= tolerance:
            break

    if isinstance(frame, Needlets):  # report the thresholded iterate, whose zeros are exact
        harmonics = frame.to_harmonics(priors.sparse)
        field = sphere.synthesis(harmonics)
    return Denoised(field + log_mean, priors.sparse, harmonics, np.array(objective), np.array(residual))


class _Priors:
    """The two priors, Σ stiffness·a² + λ‖α‖₁, and their joint prox on the harmonics a."""

    # How firmly needlet coefficients are tied to their thresholded copy. It sets only the speed.
    COUPLING = 0.3

    def __init__(
        self, frame: Harmonics | Needlets, stiffness: NDArray, sparsity: float, step: float, relaxation: float
    ) -> None:
        self.frame = frame
        self.stiffness = stiffness
        self.sparsity = sparsity
        self.step = step
        self.relaxation = relaxation
        self.shrink = 1 + 2 * step * stiffness
        self.sparse = np.zeros(frame.size, stiffness.dtype)  # the thresholded coefficients α
        self.anchor = np.zeros(frame.size, stiffness.dtype)

    def prox(self, target: NDArray) -> NDArray:
        threshold = self.step * self.sparsity
        if isinstance(self.frame, Harmonics):  # both priors are diagonal, so their proxes merge
            self.sparse = soft_threshold(target, threshold) / self.shrink
            return self.sparse

        # In a redundant frame they do not. Lemma 3 takes the Gaussian one, and the soft threshold
        # becomes a third block of the splitting, with an anchor of its own.
        tie = self.COUPLING
        harmonics = target

        def gaussian(image: NDArray, _: float) -> NDArray:
            nonlocal harmonics
            harmonics = (target + tie * image) / (self.shrink + tie)
            return harmonics

        dense = prox_tight_frame(self.anchor, gaussian, self.frame.to_harmonics, self.frame.from_harmonics)
        self.sparse = soft_threshold(2 * dense - self.anchor, threshold / tie)
        self.anchor = self.anchor + self.relaxation * (self.sparse - dense)
        return harmonics

    def value(self, harmonics: NDArray) -> float:
        gaussian = np.sum(self.stiffness * harmonics**2, dtype=float)
        return float(gaussian + self.sparsity * np.sum(np.abs(self.sparse), dtype=float))
