"""An outside map, such as the CMB's lensing convergence, to cross-correlate with a survey."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, check_choice, check_flag, check_number
from galdens.survey import FRAMES, blanks_as_nan, nside_of

QUANTITIES = ("generic", "cmb_convergence", "cmb_temperature")

_WIDEST_BEAM = 1800  # arcminutes: a wider one leaves no band
_FAINTEST_BEAM = 0.01  # a multipole counts as resolved while the beam keeps this share of its largest value
_ROUNDING = 1e-6  # by which a mask may overstep 0 and 1


@dataclass(frozen=True, eq=False, repr=False)
class SkyMap:
    """A scalar map on part of the sky, with its own frame, resolution and beam.

    `measure_bands` rotates and regrids it to the survey. The arrays are checked, copied and made read-only.

    Parameters
    ----------
    values : (npix,) array
        The map in RING order, not multiplied by its mask. It may be NaN or UNSEEN where the mask is 0.
    mask : (npix,) array or None
        The weight of each pixel, from 0 (masked) to 1. None observes every pixel that has a value.
    frame : "galactic", "equatorial" or "ecliptic"
        It must be known, since the wrong one erases a cross-correlation in silence.
    quantity : "cmb_convergence", "cmb_temperature" or "generic"
        What the map holds, which sets its tracer and data type in a SACC file.
    beam : float or array
        The full width at half maximum of a Gaussian beam, in arcminutes, or else the transfer function B_ℓ
        from ℓ = 0, which is 0 beyond its end. The bandpowers are corrected for it.
    pixel_window : bool
        Whether each value is a mean over its pixel. A map that was synthesised from harmonics at the pixels'
        centres, as `healpy.alm2map` does by default, has no pixel window, and is taken to end at ℓ < 3·nside.
    name : str
        A label for messages, and the tracer's name in a SACC file.
    mock : bool
        Whether the map is simulated.

    Examples
    --------
    >>> SkyMap(np.arange(48.0), np.arange(48) >= 12, "galactic", quantity="cmb_convergence", name="kappa")
    <SkyMap 'kappa': cmb_convergence, nside 2, 75.0% of the sky, frame galactic>
    """

    values: NDArray[np.float64]
    mask: NDArray[np.float64] = None  # type: ignore[assignment]  # None becomes a map
    frame: str = None  # type: ignore[assignment]  # None is refused, with the reason
    quantity: str = "generic"
    _: KW_ONLY
    beam: float | NDArray[np.float64] | None = None
    pixel_window: bool = True
    name: str = ""
    mock: bool = False

    def __post_init__(self) -> None:
        label = f"the map {self.name!r}" if self.name else "the map"
        check_map_frame(self.frame, label)
        check_choice("quantity", self.quantity, QUANTITIES)

        values = blanks_as_nan(self.values, label)
        nside_of(values, label)
        mask = _checked_mask(self.mask, values, label)
        _check_values(values[mask > 0], label)
        values[mask == 0] = np.nan
        for name, array in (("values", values), ("mask", mask)):
            array.flags.writeable = False
            object.__setattr__(self, name, array)
        object.__setattr__(self, "beam", _checked_beam(self.beam))
        object.__setattr__(self, "pixel_window", check_flag("pixel_window", self.pixel_window))

    @property
    def nside(self) -> int:
        """The HEALPix resolution."""
        return nside_of(self.values)

    @property
    def sky_fraction(self) -> float:
        """The mean of the mask over the whole sky."""
        return float(self.mask.mean())

    @property
    def lmax(self) -> int:
        """The last multipole that the map resolves: 2·nside, or less if its beam has fallen to 1% before."""
        beam = self.beam_window(2 * self.nside)
        return int(np.flatnonzero(beam >= _FAINTEST_BEAM * beam.max())[-1])

    def beam_window(self, lmax: int) -> NDArray[np.float64]:
        """The beam's transfer function B_ℓ, (lmax + 1,), without the pixel window."""
        if isinstance(self.beam, np.ndarray):
            known = self.beam[: lmax + 1]
            return np.pad(known, (0, lmax + 1 - len(known)))
        ell = np.arange(lmax + 1)
        sigma = math.radians((self.beam or 0) / 60) / math.sqrt(8 * math.log(2))
        return np.exp(-ell * (ell + 1) * sigma**2 / 2)

    def __repr__(self) -> str:
        return (
            f"<SkyMap {self.name!r}{' (mock)' if self.mock else ''}: {self.quantity}, nside {self.nside}, "
            f"{self.sky_fraction:.1%} of the sky, frame {self.frame}>"
        )


def check_map_frame(frame: str | None, label: str) -> str:
    """Return an outside map's frame, if it is known."""
    if frame is None:
        raise InputError(
            f"the frame of {label} is unknown, and the wrong one would erase the signal: give --map-frame "
            "(frame=) as galactic, equatorial or ecliptic."
        )
    return check_choice("frame", frame, FRAMES)


def _checked_mask(given: Any, values: NDArray, label: str) -> NDArray[np.float64]:
    mask = blanks_as_nan(~np.isnan(values) if given is None else given, f"the mask of {label}")
    if mask.shape != values.shape:
        raise InputError(
            f"{label} has {values.size} pixels, and its mask has shape {mask.shape}: give both at one nside, "
            "or let read_map match them."
        )
    mask[np.isnan(mask)] = 0
    if mask.min() < -_ROUNDING or mask.max() > 1 + _ROUNDING:
        raise InputError(
            f"the mask of {label} runs from {mask.min():g} to {mask.max():g}: scale it from 0 (masked) to 1."
        )
    if mask.max() <= 0:
        raise InputError(f"{label} has no observed sky: its mask must be above 0 where it has data.")
    return mask.clip(0, 1)


def _check_values(observed: NDArray, label: str) -> None:
    undefined = np.count_nonzero(~np.isfinite(observed))
    if undefined:
        raise InputError(
            f"{label} is NaN, UNSEEN or infinite on {undefined:,} of its observed pixels: "
            "set its mask to 0 there."
        )
    if observed.min() == observed.max():
        raise InputError(
            f"{label} is {observed[0]:g} on all of its observed sky: check its column and its mask."
        )


def _checked_beam(beam: Any) -> float | NDArray[np.float64] | None:
    if beam is None:
        return None
    if np.isscalar(beam):
        return check_number("beam (its width in arcminutes)", beam, 0, _WIDEST_BEAM)
    window = blanks_as_nan(beam, "beam")
    if window.ndim != 1 or window.size < 3 or not np.isfinite(window).all() or window.max() <= 0:
        raise InputError("beam is no transfer function: give a finite B_ℓ for ℓ = 0, 1, 2, ..., or a width.")
    window.flags.writeable = False
    return window
