"""The paper's baseline M2: sparse inpainting in spherical harmonics (Abrial et al. 2007)."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from galdens.errors import check_choice, check_flag, check_integer, check_number
from galdens.methods.corrected import corrected
from galdens.methods.dictionaries import needlet_windows
from galdens.result import Reconstruction
from galdens.runtime.memory import check_memory
from galdens.runtime.workers import Progress, cores
from galdens.spectra.measure import measure_spectrum
from galdens.sphere.transforms import Sphere, stable_lmax
from galdens.survey import Survey, labels

__all__ = ["inpaint_sparse"]

_DECAY = 2.8  # the threshold falls as erfc(_DECAY i / N), which ends at 1e-4 of its start
_LIMIT_EVERY = 4  # iterations between the limits on the variance, which cost a transform for each octave


@corrected
def inpaint_sparse(
    survey: Survey,
    *,
    iterations: int = 40,
    threshold: str = "soft",
    noise_floor: float = 1.0,
    limit_variance: bool = True,
    lmax: int | None = None,
    workers: int | None = None,
    progress: Progress = None,
    callback: Callable[[int, NDArray], object] | None = None,
) -> Reconstruction:
    r"""Fill the masked regions of the raw overdensity d by sparse inpainting, the paper's baseline M2.

    .. math:: x \leftarrow Y\,T\big(\Omega\,Y^\top (x + w\,(d - x))\big)

    Y holds the harmonics. The threshold T spares ℓ = 0 and falls as 1 - erf(2.8 i/N) from the largest
    coefficient down to a floor. The observed pixels are put back at the end, shot noise included.

    Parameters
    ----------
    iterations : int
        The number N of iterations.
    threshold : "soft" or "hard"
        Abrial et al. use a hard one. The soft one rings less in wide masked regions.
    noise_floor : float
        The floor, in units of a coefficient's noise. Abrial et al. end at 0, which carries the
        noise into the mask.
    limit_variance : bool
        Whether to hold the variance in the mask, octave by octave, to at most the observed sky's.
    callback : callable
        Called with the iteration's number and x.

    Returns
    -------
    Reconstruction
        With no errors and no draws. The map keeps its noise and lacks power in the mask, so `cl` is
        not the map's own spectrum, but `galdens.spectra.measure_spectrum`'s. `diagnostics` holds
        the "threshold" of each iteration.

    References
    ----------
    Abrial et al. (2007), as used in section 3 of Dupé, Fadili & Starck (2011), https://arxiv.org/abs/1103.2210

    Examples
    --------
    >>> import galdens
    >>> survey = galdens.simulate.mock_survey(16, rng=0).survey
    >>> change = galdens.inpaint_sparse(survey).mean - survey.overdensity
    >>> bool(abs(change[survey.observed]).max() < 1e-9)
    True
    """
    sphere = Sphere(survey.nside, stable_lmax(survey.nside, lmax))
    parameters = {
        "iterations": check_integer("iterations", iterations, 1),
        "threshold": check_choice("threshold", threshold, ("soft", "hard")),
        "noise_floor": check_number("noise_floor", noise_floor, 0),
        "limit_variance": check_flag("limit_variance", limit_variance),
        "lmax": sphere.lmax,
    }
    check_memory("sparse", survey.nside)
    depth = survey.completeness.max()
    unseen = 1 - survey.completeness / depth
    data = (survey.counts / survey.mean_count - survey.completeness) / depth  # w d

    with cores(workers):
        largest = np.abs(sphere.analysis(data)[1:]).max()
        falling = [largest * math.erfc(_DECAY * i / iterations) for i in range(1, iterations)]
        levels = np.maximum([*falling, 0], noise_floor * _noise_of_coefficient(survey, sphere))
        field = np.zeros(sphere.npix)
        for iteration, level in enumerate(levels):
            harmonics = sphere.analysis(data + unseen * field)
            rest = harmonics[1:]  # a view, which spares the monopole
            if threshold == "soft":
                rest -= np.clip(rest, -level, level)
            else:
                rest[np.abs(rest) < level] = 0
            remaining = iterations - 1 - iteration
            if limit_variance and unseen.any() and remaining % _LIMIT_EVERY == 0:
                field = _limited(sphere, harmonics, unseen)
            else:
                field = sphere.synthesis(harmonics)
            if callback is not None:
                callback(iteration, field)
            if progress is not None:
                progress(iteration + 1, iterations)
        cl = measure_spectrum(survey, sphere.lmax).cl

    return Reconstruction(
        mean=data + unseen * field,
        cl=cl,
        mean_count=survey.mean_count,
        method="sparse",
        parameters=parameters,
        diagnostics={"threshold": levels},
        **labels(survey),
    )


def _noise_of_coefficient(survey: Survey, sphere: Sphere) -> float:
    """The rms noise of a harmonic coefficient, on a full sky as deep as the deepest pixel."""
    depth = survey.completeness.max()
    error_variance = np.average(survey.completeness_error**2, weights=survey.completeness**2)
    return math.sqrt(sphere.area / (survey.mean_count * depth) + sphere.area * error_variance)


def _limited(sphere: Sphere, harmonics: NDArray, unseen: NDArray) -> NDArray:
    """The map of `harmonics`, each octave scaled down until it varies no more in the mask than outside."""
    field = np.zeros(sphere.npix)
    for window in needlet_windows(sphere.lmax):
        band = sphere.synthesis(harmonics * window[sphere.ell] ** 2)
        inside = np.average(band**2, weights=unseen)
        outside = np.average(band**2, weights=1 - unseen)
        if inside > outside:
            band *= math.sqrt(outside / inside)
        field += band
    return field
