"""Algorithm 2, the E-step: fill the masked regions with a texture that has the field's mean and spectrum."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from galdens.errors import InputError, check_choice, check_integer, check_number
from galdens.runtime.seeds import Seed, generator
from galdens.spectra.tools import band_edges, band_powers, check_spectrum, from_bands, variance
from galdens.sphere.transforms import Sphere, as_floats, stable_lmax
from galdens.survey import nside_of

__all__ = ["impute_counts", "restore_power", "synthesize_texture"]

# Only a runaway z reaches this, or a rate of this many times the largest count. Counts would overflow.
LARGEST_LOG_DENSITY = 20
_LARGEST_RATE = 1e3
# `_extend` adds the scales from lmax / _SCALE_RANGE to lmax in this many steps, one an octave.
_SCALE_RANGE = 32
_SCALE_STEPS = 6
_LEAST_LACKING = 1e-3  # of Σ in a band: the curve through the bands needs positive values
_TINY = 1e-30  # keeps a ratio of powers finite


def _check(
    log_density: ArrayLike, observed: ArrayLike, log_cl: ArrayLike, lmax: int | None
) -> tuple[Sphere, NDArray, NDArray[np.bool_], NDArray[np.float64]]:
    field = as_floats(log_density)
    held = np.asarray(observed, dtype=bool)
    nside = nside_of(field, "log_density")
    if held.shape != field.shape or not held.any():
        raise InputError(f"observed does not fit: give {field.size} booleans, some of them true.")
    field = np.where(held, field, 0)
    if not np.isfinite(field).all():
        raise InputError("log_density is not finite on the observed sky: denoise the counts first.")
    sphere = Sphere(nside, stable_lmax(nside, lmax))
    spectrum = check_spectrum("log_cl", log_cl, sphere.lmax)
    spectrum[0] = 0
    return sphere, field, held, spectrum


def synthesize_texture(
    log_density: ArrayLike,
    observed: ArrayLike,
    log_cl: ArrayLike,
    *,
    log_mean: float | None = None,
    iterations: int = 15,
    start: str = "conditional",
    match_mean: bool = True,
    match_spectrum: bool = True,
    keep_observed: bool = True,
    lmax: int | None = None,
    rng: Seed = None,
    callback: Callable[[int, NDArray], object] | None = None,
) -> NDArray:
    r"""Fill the masked regions of z = log(1 + δ) at random, then project onto three constraints.

    .. math:: z \leftarrow P_\text{observed} \circ P_\text{spectrum} \circ P_\text{mean}\,(z)

    Parameters
    ----------
    log_density : (npix,) array
        The map z. Only its observed pixels are read. Pass a denoised z through `restore_power` first.
    observed : (npix,) boolean array
        The paper's mask M.
    log_cl, log_mean
        Σ, as the spectrum of z, and μ (by default the observed mean).
    iterations : int
        N_tex. With 0, the start is returned.
    start : "conditional" or "white"
        A Gaussian field of spectrum Σ, conditioned to meet the observed sky at its edge; or white noise,
        from which the large scales grow only slowly.
    match_mean, match_spectrum, keep_observed : bool
        The three constraints, to turn off for teaching. The spectrum is matched in bands.
    callback : callable
        Called with the number of iterations done, from 0, and z.

    Returns
    -------
    (npix,) array
        z on the whole sky.

    References
    ----------
    Equation (3) and Algorithm 2 of Dupé, Fadili & Starck (2011), https://arxiv.org/abs/1103.2210

    Examples
    --------
    >>> from galdens import simulate
    >>> mock = simulate.mock_survey(32, rng=0)
    >>> z, seen = np.log1p(mock.delta), mock.survey.observed
    >>> filled = synthesize_texture(z, seen, mock.log_cl, rng=1)
    >>> np.array_equal(filled[seen], z[seen]), bool(filled[~seen].std() > 0.8 * z.std())
    (True, True)
    """
    sphere, known, held, spectrum = _check(log_density, observed, log_cl, lmax)
    if log_mean is None:
        mean = float(known.sum(dtype=float) / held.sum())
    else:
        mean = check_number("log_mean", log_mean)
    edges = band_edges(sphere.lmax)
    random = generator(rng)
    masked = (~held).astype(known.dtype)
    centred = known - (1 - masked) * mean

    # Where the observed sky has more than its share of Σ, the masked regions do not get less.
    wanted = band_powers(spectrum, edges)
    present = band_powers(sphere.power(sphere.analysis(centred)), edges)
    wanted += np.maximum(present - held.mean() * wanted, 0)

    if check_choice("start", start, ("conditional", "white")) == "white":
        noise = variance(spectrum) ** 0.5 * random.standard_normal(sphere.npix, dtype=known.dtype)
    else:
        noise = sphere.random_field(spectrum, random, known.dtype.type)
        noise += _extend(sphere, centred - (1 - masked) * noise, masked, spectrum)
    field = known + masked * (mean + noise)
    for iteration in range(check_integer("iterations", iterations, 0) + 1):
        if iteration > 0:
            level = float(field.mean(dtype=float))
            field = field - level
            if match_spectrum:
                field = _with_bandpowers(sphere, field, wanted, edges)
            field += mean if match_mean else level
            if keep_observed:
                field *= masked
                field += known
        if callback is not None:
            callback(iteration, field)
    return field


def _with_bandpowers(sphere: Sphere, field: NDArray, wanted: NDArray, edges: NDArray) -> NDArray:
    """The map with each band of ℓ rescaled to the `wanted` power, and with no monopole."""
    harmonics = sphere.analysis(field)
    present = band_powers(sphere.power(harmonics), edges)
    band_gain = np.sqrt(wanted / np.maximum(present, _TINY))
    gain = np.append(0, band_gain.repeat(np.diff(edges)))
    harmonics *= gain.astype(field.dtype)[sphere.ell]
    return sphere.synthesis(harmonics)


def _extend(sphere: Sphere, values: NDArray, masked: NDArray, spectrum: NDArray) -> NDArray:
    """About the mean in the mask of a Gaussian field with these values outside: large scales first."""
    field = np.zeros_like(values)
    for ell in np.geomspace(sphere.lmax / _SCALE_RANGE, sphere.lmax, _SCALE_STEPS):
        harmonics = sphere.analysis(values + masked * field)
        level = spectrum[max(1, round(ell))] + _TINY
        harmonics *= (spectrum / (spectrum + level)).astype(values.dtype)[sphere.ell]
        field = sphere.synthesis(harmonics)
    return field


def restore_power(
    log_density: ArrayLike,
    observed: ArrayLike,
    log_cl: ArrayLike,
    *,
    lmax: int | None = None,
    rng: Seed = None,
) -> NDArray:
    """Add to a denoised z, on the observed sky, a Gaussian field with the power that it lacks.

    Denoising shrinks z. Algorithm 2 matches the whole sky to Σ, so without this step it would push
    all the missing power into the masked regions. The mean density is kept.
    """
    sphere, field, held, spectrum = _check(log_density, observed, log_cl, lmax)
    edges = band_edges(sphere.lmax)
    share = float(held.mean())
    centred = held * (field - float(field.mean(dtype=float)) / share)
    present = band_powers(sphere.power(sphere.analysis(centred)), edges) / share
    lacking_share = 1 - present / (band_powers(spectrum, edges) + _TINY)
    lacking = spectrum * from_bands(np.maximum(lacking_share, _LEAST_LACKING), edges)
    return field + sphere.random_field(lacking, rng, field.dtype.type) - variance(lacking) / 2


def impute_counts(
    counts: NDArray, completeness: NDArray, log_density: NDArray, mean_count: float, *, rng: Seed = None
) -> NDArray:
    """Complete the counts with the galaxies that the survey missed: y + Poisson((1 - w) m̄ exp(z))."""
    if not np.shape(counts) == np.shape(completeness) == np.shape(log_density):
        raise InputError(
            "counts, completeness and log_density differ in shape: give three maps of one nside."
        )
    mean_count = check_number("mean_count", mean_count, 0, strict=True)
    missed = np.flatnonzero(completeness < 1)
    density = np.exp(np.minimum(log_density[missed], LARGEST_LOG_DENSITY))
    rate = (1 - completeness[missed]) * mean_count * density
    rate = np.minimum(rate, _LARGEST_RATE * (1 + float(np.max(counts))))
    complete = np.array(counts)
    complete[missed] += generator(rng).poisson(rate).astype(complete.dtype)
    return complete
