"""The loops that every gradient runs, compiled by numba. They release the GIL.

numba keeps a function's machine code until the file of that function changes. So whatever a loop calls
must be in this file too.

A `mixture` is the tuple (k0, k1, s0, s1) of `GammaMixture.for_kernels`: the shapes and the scales of the
narrow and the wide gamma. Loops work in its precision. A packed vector has the layout of `galdens.sphere`.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import overload
from numpy.typing import NDArray

from galdens.runtime.compilation import COMPILER_OPTIONS, compiled

_INLINED = COMPILER_OPTIONS | {"forceinline": True}
_CHUNK = 1024  # pixels that are summed in single precision, before they join a sum in double
_FAR = 50.0  # a logarithm beyond any rate, whose exponential single precision still holds


# The C library's exp and log take one number at a time. The compiler can vectorise the series below, which
# makes them five times faster. They are exact to rounding.


def exp(x: Any) -> Any:
    """exp(x), with x held within ±50."""
    return np.exp(np.clip(x, -_FAR, _FAR))


def log1p(x: Any) -> Any:
    """log(1 + x), for x ≥ 0."""
    return np.log1p(x)


def _float_format(x: Any) -> tuple[Any, Any, int]:
    """A numba float's NumPy type, the integer type of its size, and the bits of its mantissa."""
    if x == numba.float32:
        return np.float32, np.int32, 23
    return np.float64, np.int64, 52


@overload(exp, jit_options=_INLINED, strict=False)
def _exp_by_series(x: Any) -> Callable:
    """exp x = 2ⁿ exp r, with |r| ≤ log(2) / 2. There each term of Taylor's series gains about five bits."""
    real, integer, bits = _float_format(x)
    series = np.array([1 / math.factorial(n) for n in range(bits // 5 + 2, -1, -1)], real)
    bits_of_one = real(1).view(integer)

    def by_series(x: Any) -> Any:
        x = min(max(x, real(-_FAR)), real(_FAR))
        exponent = np.floor(x * real(1 / math.log(2)) + real(0.5))
        rest = x - exponent * real(math.log(2))
        total = real(0)
        for n in range(len(series)):
            total = total * rest + series[n]
        power_of_two = integer(integer(np.int32(exponent) << bits) + bits_of_one).view(real)
        return total * power_of_two

    return by_series


@overload(log1p, jit_options=_INLINED, strict=False)
def _log1p_by_series(x: Any) -> Callable:
    """1 + x = 2ⁿ (1 + r), with 1 + r between √½ and √2. Then log(1 + r) = 2 artanh(r / (r + 2)).

    Each term of the series of artanh gains about six bits.
    """
    real, integer, bits = _float_format(x)
    series = np.array([2 / (2 * n + 1) for n in range(bits // 6 + 1, -1, -1)], real)
    bits_of_root_half = real(math.sqrt(0.5)).view(integer)

    def by_series(x: Any) -> Any:
        pattern = real(x + real(1)).view(integer)
        exponent = np.int32(integer(pattern - bits_of_root_half) >> bits)
        reduced = integer(pattern - (exponent << bits)).view(real)
        rest = reduced - real(1) if exponent else x  # a small x would lose its digits in 1 + x
        ratio = rest / (rest + real(2))
        total = real(0)
        for n in range(len(series)):
            total = total * (ratio * ratio) + series[n]
        return total * ratio + real(exponent) * real(math.log(2))

    return by_series


@compiled
def wide_probability(counts: NDArray, rate: NDArray, log_odds: NDArray, mixture: tuple) -> NDArray:
    """The probability of the wide gamma in each pixel. `log_odds` is the part that is free of the rate."""
    k0, k1, s0, s1 = mixture
    one = rate.dtype.type(1)
    probability = np.empty_like(rate)
    for p in range(len(rate)):
        y = counts[p]
        r = rate[p]
        probability[p] = one / (one + exp((y + k1) * log1p(s1 * r) - (y + k0) * log1p(s0 * r) - log_odds[p]))
    return probability


@compiled
def factor_moments(counts: NDArray, rate: NDArray, wide: NDArray, seen: tuple, prior: tuple) -> NDArray:
    """E[g] and E[g²] given the counts, (2, pixels), by the formula of `small_scales`.

    `prior` is the mixture of g, `seen` is that of g ε, and `wide` is from `wide_probability`.
    """
    one = rate.dtype.type(1)
    moments = np.zeros((2, len(rate)), rate.dtype)
    first, second = moments[0], moments[1]
    for j in range(2):
        seen_shape = seen[j]
        seen_scale = seen[2 + j]
        unseen_shape = prior[j] - seen_shape
        prior_scale = prior[2 + j]
        for p in range(len(rate)):
            shape = seen_shape + counts[p]
            scale = prior_scale / (one + seen_scale * rate[p])
            mean = shape * scale + unseen_shape * prior_scale
            variance = shape * scale * scale + unseen_shape * prior_scale * prior_scale
            probability = wide[p] if j else one - wide[p]
            first[p] += probability * mean
            second[p] += probability * (mean * mean + variance)
    return moments


@compiled
def counts_potential(
    log_rate: NDArray, counts: NDArray, base: NDArray, row: NDArray, log_odds: NDArray, mixture: tuple
) -> float:
    """-Σ log P(y) at the rate base · exp(log_rate), without the narrow gamma's `GammaMixture.constants`.

    log_odds[row[p]] is the wide gamma's constant less the narrow one's, for the count of pixel p.
    """
    k0, k1, s0, s1 = mixture
    total = 0.0
    for p in range(len(counts)):
        y = counts[p]
        t = min(max(np.float64(log_rate[p]), -_FAR), _FAR)
        r = base[p] * exp(t)
        narrow = (y + k0) * log1p(s0 * r)
        wide = (y + k1) * log1p(s1 * r) - log_odds[row[p]]
        # -log(exp(-narrow) + exp(-wide)), in the form that cannot overflow
        total += min(narrow, wide) - y * t - log1p(exp(-abs(narrow - wide)))
    return total


@compiled
def counts_gradient(
    log_rate: NDArray, counts: NDArray, base: NDArray, row: NDArray, table: NDArray, mixture: tuple
) -> NDArray:
    """Overwrite `log_rate` with ∂U by it. Return ∂U by the log weights, shapes and log scales, (3, 2).

    Each derivative is the mean over the two gammas, weighted by their probabilities given the count, of

        ∂U/∂log rate = ∂U/∂log s = (k s r - y) / (1 + s r),
        ∂U/∂k = log(1 + s r) - (ψ(y + k) - ψ(k)).

    table[row[p]] holds, for the count of pixel p, the log odds as above and each gamma's ψ(y + k) - ψ(k).
    """
    k0, k1, s0, s1 = mixture
    real = table.dtype.type
    one = real(1)
    sums = np.zeros((3, 2))
    scratch = np.empty((5, _CHUNK), table.dtype)
    odds, psi0, psi1, log0, log1 = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    for start in range(0, len(counts), _CHUNK):
        part = slice(start, start + _CHUNK)
        values = log_rate[part]  # first the log rate, then the rate, and last ∂U by the log rate
        ys = counts[part]
        bases = base[part]
        rows = row[part]
        # Several short loops run faster than a long one, whose steps would wait for each other.
        for p in range(len(values)):
            odds[p] = table[rows[p], 0]
            psi0[p] = table[rows[p], 1]
            psi1[p] = table[rows[p], 2]
        for p in range(len(values)):
            values[p] = bases[p] * exp(values[p])
        for p in range(len(values)):
            log0[p] = log1p(s0 * values[p])
            log1[p] = log1p(s1 * values[p])
        for p in range(len(values)):
            odds[p] = exp((ys[p] + k1) * log1[p] - (ys[p] + k0) * log0[p] - odds[p])  # against the wide one
        wide_pixels = by_k0 = by_k1 = by_s0 = by_s1 = real(0)
        for p in range(len(values)):
            y = ys[p]
            r = values[p]
            wide = one / (one + odds[p])
            pull0 = (one - wide) * (k0 * s0 * r - y) / (one + s0 * r)
            pull1 = wide * (k1 * s1 * r - y) / (one + s1 * r)
            values[p] = pull0 + pull1
            wide_pixels += wide
            by_s0 += pull0
            by_s1 += pull1
            by_k0 += (one - wide) * (log0[p] - psi0[p])
            by_k1 += wide * (log1[p] - psi1[p])
        sums[0, 0] += wide_pixels - real(len(values))
        sums[0, 1] -= wide_pixels
        sums[1, 0] += by_k0
        sums[1, 1] += by_k1
        sums[2, 0] += by_s0
        sums[2, 1] += by_s1
    return sums


@compiled
def skew_forward(z: NDArray, skewness: Any, mean_bell: Any) -> NDArray:
    """z - s (1 / (1 + z²) - mean_bell)."""
    one = z.dtype.type(1)
    transformed = np.empty_like(z)
    for p in range(len(z)):
        transformed[p] = z[p] - skewness * (one / (one + z[p] * z[p]) - mean_bell)
    return transformed


@compiled
def skew_backward(z: NDArray, skewness: Any, mean_bell: Any, gradient: NDArray) -> float:
    """Turn `gradient` from ∂U by the transformed field into ∂U by z, and return ∂U/∂s."""
    one = z.dtype.type(1)
    by_skewness = 0.0
    for p in range(len(z)):
        bell = one / (one + z[p] * z[p])
        by_skewness -= gradient[p] * (bell - mean_bell)
        gradient[p] *= one + (skewness + skewness) * z[p] * bell * bell
    return by_skewness


def multiply_modes(matrices: NDArray, vectors: NDArray) -> NDArray:
    """Multiply each mode's n coefficients in packed `vectors` (n, size) by `matrices` (lmax + 1, n, n)."""
    products = np.zeros_like(vectors)
    _add_products(np.ascontiguousarray(matrices.transpose(1, 2, 0), vectors.dtype), vectors, products)
    return products


@compiled
def _add_products(matrices: NDArray, vectors: NDArray, out: NDArray) -> None:
    """The loops of `multiply_modes`, with ℓ as the last axis of `matrices`."""
    degrees = matrices.shape[2]
    for i in range(len(out)):
        for j in range(len(out)):
            element = matrices[i, j]
            source = vectors[j]
            target = out[i]
            for ell in range(degrees):  # m = 0
                target[ell] += element[ell] * source[ell]
            start = degrees
            for m in range(1, degrees):  # a real and an imaginary part for each ℓ ≥ m
                factors = element[m:]
                pairs = source[start:]
                sums = target[start:]
                for k in range(len(factors)):
                    sums[2 * k] += factors[k] * pairs[2 * k]
                    sums[2 * k + 1] += factors[k] * pairs[2 * k + 1]
                start += 2 * len(factors)


@compiled
def add_powers(left: NDArray, right: NDArray, out: NDArray) -> None:
    """Add the sum over m of the products of two packed vectors to `out`, (lmax + 1,)."""
    for ell in range(len(out)):  # m = 0
        out[ell] += left[ell] * right[ell]
    start = len(out)
    for m in range(1, len(out)):
        sums = out[m:]
        a = left[start:]
        b = right[start:]
        for k in range(len(sums)):
            sums[k] += a[2 * k] * b[2 * k] + a[2 * k + 1] * b[2 * k + 1]
        start += 2 * len(sums)
