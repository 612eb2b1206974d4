"""Proximity operators: prox_f(x) is the p that minimises f(p) + ‖p - x‖²/2."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from galdens.errors import InputError, check_number
from galdens.sphere.transforms import as_floats

__all__ = ["prox_exp", "prox_poisson", "prox_tight_frame", "soft_threshold"]

Operator = Callable[[NDArray], NDArray]

_LINEAR_BEYOND = 20  # the |t| from which log(1 + eᵗ) is t, or eᵗ, to nine digits


def log_wright_omega(t: NDArray) -> NDArray:
    """log W(eᵗ), the u that solves eᵘ + u = t, to the precision of the array `t`.

    Winitzki's approximation of W is good to 2%, and each Halley step triples its digits:

        W ≈ s (1 - log(1 + s) / (2 + s)),    s = log(1 + eᵗ);
        u ← u - n / (1 - n f'' / (2 f')),    n = f / f',    f = eᵘ + u - t.

    This is about twenty times faster than SciPy's `wrightomega`, which would cost more than the transforms.
    For that speed the arithmetic is in place, and the steps reuse the arrays of the start.
    """
    clipped = np.clip(t, -_LINEAR_BEYOND, _LINEAR_BEYOND)
    excess = t - clipped
    softplus = np.log1p(np.exp(clipped))
    softplus += np.maximum(excess, 0)  # s, without overflow
    u = np.log1p(softplus)
    u /= -2 - softplus
    u += 1
    u *= softplus
    np.log(u, out=u)
    u += np.minimum(excess, 0, out=excess)

    halley_steps = 1 if t.dtype == np.float32 else 3
    for _ in range(halley_steps):
        slope = np.exp(u, out=softplus)  # f'' for now
        newton = np.add(slope, u, out=excess)
        newton -= t  # f
        correction = np.multiply(slope, -0.5, out=clipped)
        slope += 1  # f'
        newton /= slope
        correction /= slope
        correction *= newton
        correction += 1
        newton /= correction
        u -= newton
    return u


def prox_exp(x: ArrayLike, scale: ArrayLike) -> NDArray:
    r"""The prox of p ↦ c·exp(p), with c = `scale` = βm̄: the p that solves p + c·exp(p) = x.

    Equation (9) of the paper gives it as log(W(c·eˣ)/c), which overflows and underflows. Here it is

    .. math:: p = x - \omega(x + \log c),

    where ω(t) = W(eᵗ) is the Wright omega function.

    References
    ----------
    Corless et al. (1996), https://doi.org/10.1007/BF02124750

    Examples
    --------
    >>> p = prox_exp(1000.0, 2.0)
    >>> round(float(p + 2 * np.exp(p)), 6)
    1000.0
    """
    shape = np.broadcast_shapes(np.shape(x), np.shape(scale))
    x = as_floats(x)
    scale = as_floats(scale)
    if not np.all(np.isfinite(scale) & (scale >= 0)):
        raise InputError(
            "the step times the mean count is negative or not finite: give numbers of at least 0."
        )
    active = scale > 0
    log_scale = np.log(np.where(active, scale, 1))
    u = log_wright_omega(x + log_scale)
    # The two forms are equal. Each is used on the side where it does not cancel.
    p = np.where(u > 0, u - log_scale, x - np.exp(u))
    return np.where(active, p, x).reshape(shape)


def prox_poisson(x: ArrayLike, counts: ArrayLike, mean_count: ArrayLike, step: float = 1.0) -> NDArray:
    r"""The prox of z ↦ β (m̄·exp(z) - y z), the Poisson term of the log-density z; β is `step`.

    .. math:: \mathrm{prox}(x) = \mathrm{prox}_{\beta \bar m \exp}(x + \beta y)

    References
    ----------
    Lemma 4, at γ = 0, of Dupé, Fadili & Starck (2011), https://arxiv.org/abs/1103.2210

    Examples
    --------
    >>> round(float(np.exp(prox_poisson(0.0, counts=12, mean_count=5, step=1e6))), 3)  # a long step gives y/m̄
    2.4
    """
    step = check_number("step", step, 0, strict=True)
    return prox_exp(np.add(x, np.multiply(step, counts)), np.multiply(step, mean_count))


def soft_threshold(x: ArrayLike, threshold: float) -> NDArray:
    r"""The prox of λ‖·‖₁, with λ = `threshold`: each value moves by λ towards 0, and stops there.

    .. math:: \mathrm{prox}(x) = \mathrm{sign}(x)\,\max(|x| - \lambda,\,0)

    References
    ----------
    Combettes & Pesquet (2011), https://arxiv.org/abs/0912.3522

    Examples
    --------
    >>> soft_threshold([-3.0, 0.5, 2.0], 1.0).tolist()
    [-2.0, 0.0, 1.0]
    """
    threshold = check_number("threshold", threshold, 0)
    return np.subtract(x, np.clip(x, -threshold, threshold))


def prox_tight_frame(
    x: NDArray,
    prox: Callable[[NDArray, float], NDArray],
    synthesis: Operator,
    analysis: Operator,
    bound: float = 1.0,
) -> NDArray:
    """Lemma 3: the prox of f∘Φ, for a tight frame with ΦΦᵀ = νI and ν = `bound`.

    It is x + Φᵀ(prox_νf(Φx) - Φx)/ν. The paper prints prox_f, which holds only for ν = 1, so
    `prox(v, scale)` must return the prox of scale·f at v. `synthesis` is Φ and `analysis` is Φᵀ.
    """
    bound = check_number("bound", bound, 0, strict=True)
    image = synthesis(x)
    return x + analysis(prox(image, bound) - image) / bound
