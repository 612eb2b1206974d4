"""What `Reconstruction.at` and `Reconstruction.smoothed` compute.

Each takes a weighted mean of pixels. Their errors are correlated, so the mean's error is its spread over the
result's samples.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, warn
from galdens.places import LocalDensity, common_shape, degrees, directions
from galdens.runtime.seeds import stream
from galdens.runtime.workers import cores
from galdens.sphere.discs import disc_means
from galdens.sphere.pixels import grid
from galdens.sphere.smoothing import Smoother, gaussian_beam, pixel_side

if TYPE_CHECKING:
    from galdens.result import Reconstruction

HOW_TO_SAMPLE = "use sample_posterior, or give wiener_filter draws=50"
_NARROWEST_BEAM = 0.5  # in pixels: it gives a neighbour 1e-5 of the weight


def samples_of(result: "Reconstruction") -> NDArray[np.float32]:
    """Maps (n, npix) that scatter as the true δ may.

    They are the result's draws, except for `augment`. Its imputations are denoised, so that on the observed
    sky they all but agree. Each gets the variance within an imputation, by Rubin's rules, as white noise.
    """
    n = len(result.draws)
    if result.method != "augment" or result.std is None or n < 2:
        return result.draws
    between = (1 + 1 / n) * result.draws.var(axis=0, ddof=1, dtype=float)
    within = np.sqrt(np.maximum(result.std**2 - between, 0)).astype(np.float32)
    noise = stream(result.parameters.get("seed") or 0).standard_normal(result.draws.shape, np.float32)
    return result.draws + within * noise


def density_at(result: "Reconstruction", lon: Any, lat: Any, radius: Any, frame: str | None) -> LocalDensity:
    """See `Reconstruction.at`."""
    centres = directions(lon, lat, frame, result.frame)
    radii = degrees("radius", radius)
    outside = (radii < 0) | (radii > 180)
    if outside.any():
        raise InputError(f"radius has the value {radii[outside][0]:g}: give degrees from 0 to 180.")
    shape = common_shape(position=centres.shape[:-1], radius=radii.shape)
    centres = np.broadcast_to(centres, (*shape, 3)).reshape(-1, 3)
    radii = np.radians(np.broadcast_to(radii, shape)).ravel()
    pixels = grid(result.nside).vec2pix(centres) if len(centres) else np.empty(0, int)

    seen = np.ones(len(result.mean), bool) if result.observed is None else result.observed
    means, sizes = disc_means([result.mean, seen, *samples_of(result)], centres, radii)
    draws = means[2:].astype(np.float32)

    # One pixel's error is in the result, which took it from more than the samples that it kept.
    std = None
    if result.std is not None and np.all(sizes == 1):
        std = result.std[pixels]
    elif _has_spread(result):
        std = spread(draws)
        if result.std is not None:
            std[sizes == 1] = result.std[pixels[sizes == 1]]

    def shaped(values: NDArray) -> Any:
        return values.reshape(shape).copy() if shape else values.item()

    return LocalDensity(
        mean=shaped(means[0]),
        std=None if std is None else shaped(std),
        draws=draws.reshape(len(draws), *shape),
        observed=None if result.observed is None else shaped(seen[pixels]),
        observed_fraction=None if result.observed is None else shaped(means[1]),
    )


def smooth_result(result: "Reconstruction", fwhm: Any) -> "Reconstruction":
    """See `Reconstruction.smoothed`."""
    fwhm = check_fwhm(fwhm, result.nside)
    if fwhm == 0:
        return result
    with cores(None):
        smooth = Smoother(result.nside, fwhm)
        mean = smooth(result.mean)
        draws = np.empty(result.draws.shape, np.float32)
        for index, sample in enumerate(samples_of(result)):
            draws[index] = smooth(sample)
    damping = gaussian_beam(fwhm, len(result.cl) - 1) ** 2
    return replace(
        result,
        mean=mean,
        std=spread(draws) if _has_spread(result) else None,
        draws=draws,
        cl=result.cl * damping,
        cl_draws=result.cl_draws * damping,
        parameters=result.parameters | {"fwhm": math.hypot(result.parameters.get("fwhm", 0), fwhm)},
    )


def check_fwhm(fwhm: Any, nside: int) -> float:
    """A beam's width in degrees. One that would change nothing is most likely in radians, and is refused."""
    width = degrees("fwhm", fwhm)
    if width.ndim or not 0 <= width <= 180:
        raise InputError(f"fwhm is {fwhm!r}: give one number of degrees, from 0 to 180.")
    if 0 < width < _NARROWEST_BEAM * pixel_side(nside):
        raise InputError(
            f"fwhm is {width:g}°, which would not smooth pixels of {pixel_side(nside):.2g}°: "
            "give at least half a pixel, in degrees."
        )
    return float(width)


def _has_spread(result: "Reconstruction") -> bool:
    """Whether the result has the two samples that an error needs. If it has not, this warns."""
    if len(result.draws) >= 2:
        return True
    warn(
        f"this {result.method} result has no samples to take an error from, so std is None: {HOW_TO_SAMPLE}."
    )
    return False


def spread(draws: NDArray[np.float32]) -> NDArray[np.float64]:
    """The standard deviation over the first axis, without a copy of all the draws."""
    centre = draws.mean(axis=0, dtype=float)
    squares = np.zeros(centre.shape)
    for draw in draws:
        squares += (draw - centre) ** 2
    return np.sqrt(squares / (len(draws) - 1))
