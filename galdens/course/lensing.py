"""The maps of the notebooks on bandpowers and CMB lensing, and the stacking of one map on another's peaks."""

from dataclasses import replace
from typing import NamedTuple

import healpy as hp
import numpy as np
from numpy.typing import NDArray

from galdens.errors import check_choice, check_integer
from galdens.io.named import is_available, load_map, load_survey
from galdens.simulate import Mock, galactic_mask, mock_survey
from galdens.skymap import SkyMap
from galdens.sphere import Sphere
from galdens.sphere.pixels import angles, sum_down
from galdens.survey import Survey
from galdens.theory import theory_cl

__all__ = ["lensing_maps", "mock_2mass", "rotated", "stacks"]

_REAL = ("catwise", "2mass", "planck-lensing", "planck-temperature")
_FINEST = 64  # the nside of the real counts and of the convergence
_FINER = (
    4  # a mock is made at this multiple of its nside, so that its pixels smooth and alias as real ones do
)

# The mock quasars' rms over that of 2MASS, and the share of their δ that is in κ: about those of CatWISE.
_QUASAR_AMPLITUDE = 0.17
_QUASAR_LENSING = 0.2
_LENSING_NOISE = 3e-7  # a white C_ℓ, near Planck's
_SACHS_WOLFE = 1000.0  # ℓ (ℓ + 1) C_ℓ / 2π of the mock temperature, in µK²

_STACK_SIDE = 31  # points


class LensingMaps(NamedTuple):
    """A distant and a nearby tracer, and the CMB's convergence and temperature."""

    quasars: Survey
    nearby: Survey
    kappa: SkyMap
    temperature: SkyMap


def lensing_maps(survey: str, nside: int, seed: int) -> LensingMaps:
    """CatWISE, 2MASS and Planck's maps if `survey` is "real", or "auto" with them at hand; else mocks."""
    check_choice("survey", survey, ("auto", "real", "mock"))
    nside = check_integer("nside", nside, 16, _FINEST)
    if survey == "mock" or (survey == "auto" and not all(is_available(name) for name in _REAL)):
        return _mock_maps(nside, np.random.default_rng(seed))
    surveys = load_survey("catwise", nside), load_survey("2mass", nside)
    return LensingMaps(*surveys, load_map("planck-lensing"), load_map("planck-temperature"))


def mock_2mass(nside: int, seed: int) -> Survey:
    """A log-normal mock of 2MASS that holds finer scales than its pixels, as `theory_windows` assume."""
    return _binned(mock_survey(_FINER * nside, rng=seed), nside, "2MASS-like")


def _binned(mock: Mock, nside: int, name: str) -> Survey:
    counts = sum_down(mock.full_counts, mock.survey.nside, nside).astype(np.int64)
    return Survey(counts, galactic_mask(nside), "galactic", name=name, mock=True)


def _mock_maps(nside: int, rng: np.random.Generator) -> LensingMaps:
    fine = _FINER * nside
    quasars = mock_survey(fine, amplitude=_QUASAR_AMPLITUDE, rng=rng)
    nearby = mock_survey(fine, rng=rng)

    sphere = Sphere(fine)
    ell = np.arange(1, sphere.lmax + 1)
    slope = theory_cl("2mass-xsc-lensing", sphere.lmax)[1:] / theory_cl("2mass-xsc", sphere.lmax)[1:]
    kappa = sphere.synthesis(np.append(0, slope)[sphere.ell] * sphere.analysis(nearby.delta))
    kappa += _QUASAR_LENSING * quasars.delta
    kappa += rng.normal(0, np.sqrt(_LENSING_NOISE / sphere.area), sphere.npix)
    temperature = sphere.random_field(np.append(0, 2 * np.pi * _SACHS_WOLFE / (ell * (ell + 1))), rng)

    def sky_map(values: NDArray, quantity: str) -> SkyMap:
        means = sum_down(values, fine, nside) / _FINER**2
        return SkyMap(means, galactic_mask(nside), "galactic", quantity, mock=True)

    return LensingMaps(
        _binned(quasars, nside, "CatWISE-like"),
        _binned(nearby, nside, "2MASS-like"),
        sky_map(kappa, "cmb_convergence"),
        sky_map(temperature, "cmb_temperature"),
    )


def rotated(sky: SkyMap, degrees: float) -> SkyMap:
    """The map and its mask, turned about the pole of their frame, to the nearest pixel."""
    theta, phi = angles(sky.nside)
    source = hp.ang2pix(sky.nside, theta, phi - np.radians(degrees))
    return replace(sky, values=sky.values[source], mask=sky.mask[source])


def stacks(sky: SkyMap, delta: NDArray, observed: NDArray, smoothing: float, radius: float) -> NDArray:
    """The mean of a map around the peaks of δ, and around its voids: two square pictures, with north up.

    The peaks and voids are the `observed` local extrema of δ, once it is smoothed by a Gaussian whose full
    width is `smoothing` degrees. The pictures reach `radius` degrees from their centres, and their common
    mean is removed.
    """
    nside = hp.get_nside(delta)
    _, voids, peaks = hp.hotspots(hp.smoothing(delta, np.radians(smoothing), iter=0))
    values = np.nan_to_num(sky.values)
    steps = np.tan(np.radians(np.linspace(-radius, radius, _STACK_SIDE)))

    pictures = []
    for pixels in (peaks, voids):
        centre = np.transpose(hp.pix2vec(nside, pixels[observed[pixels]]))
        east = np.cross([0, 0, 1], centre)
        east /= np.linalg.norm(east, axis=1, keepdims=True)
        north = np.cross(centre, east)
        points = centre + steps[:, None, None, None] * north - steps[:, None, None] * east  # (y, x, peak, 3)
        found = hp.vec2pix(sky.nside, *np.moveaxis(points, -1, 0))
        pictures.append(np.average(values[found], axis=-1, weights=sky.mask[found]))
    return np.array(pictures) - np.mean(pictures)
