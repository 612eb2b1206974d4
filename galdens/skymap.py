"""An outside map, such as the CMB's lensing convergence, to cross-correlate with a survey."""

import math
from dataclasses import KW_ONLY, InitVar, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, check_choice, check_flag, check_number, printable, warn
from galdens.skymap_checks import flagged_pixels, warn_of_unstated_mask
from galdens.sphere.ringing import DEEPEST_RINGING, remove_ringing
from galdens.survey import FRAMES, blanks_as_nan, nside_of

QUANTITIES = ("generic", "cmb_convergence", "cmb_temperature")
Beam = float | NDArray[np.float64] | None

_WIDEST_BEAM = 1800  # arcminutes: a wider one leaves no band
_NARROWEST_BEAM = math.radians(_WIDEST_BEAM / 60)  # a smaller number may be a width in radians
_FAINTEST_BEAM = 0.01  # a multipole counts as resolved while the beam keeps this share of its largest value
_PEAK_TOLERANCE = 0.02  # by which the largest B_ℓ may differ from 1
_HIGHEST_MASK_POWER = 4
_LEAST_HELD_WEIGHT = 1e-3  # where a map was multiplied by less, it holds little but ringing
_MANY_BLANKS = 0.01  # of the observed sky. Fewer are usual along a mask's edge.


@dataclass(frozen=True, eq=False, repr=False)
class SkyMap:
    """A scalar map on part of the sky, with its own frame, resolution and beam.

    `measure_bands` rotates and regrids it to the survey. The arrays are checked, copied and made read-only.

    Parameters
    ----------
    values : (npix,) array
        The map in RING order. Pixels that are NaN or UNSEEN are masked, and so are those with a flag such as
        -9999, with a warning.
    mask : (npix,) array or None
        The weight of each pixel, from 0 (masked) to 1. None observes every pixel that has a value.
    frame : "galactic", "equatorial" or "ecliptic"
        It must be known, since the wrong one erases a cross-correlation in silence.
    quantity : "cmb_convergence", "cmb_temperature" or "generic"
        What the map holds, which sets its tracer and data type in a SACC file.
    mask_power : float
        The power of `mask` by which `values` were multiplied: 0 for a map as it is, and 2 for ACT's κ.
        The `SkyMap` then keeps that power as its mask, and the map without it as its values.
    beam : float, angle or array
        The full width at half maximum of a Gaussian beam, in arcminutes or as an astropy quantity. Or else
        the transfer function B_ℓ from ℓ = 0, which is 0 beyond its end. The bandpowers are corrected for it.
    pixel_window : bool
        Whether each value is a mean over its pixel. A map that was synthesised from harmonics at the pixels'
        centres, as `healpy.alm2map` does by default, has no pixel window, and is taken to end at ℓ < 3·nside.
    name : str
        A label for messages, and the tracer's name in a SACC file.
    unit : str
        That of the values, for a SACC file. By default it is that of an astropy quantity.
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
    mask_power: InitVar[float] = 0
    beam: Beam = None
    pixel_window: bool = True
    name: str = ""
    unit: str = ""
    mock: bool = False

    def __post_init__(self, mask_power: float) -> None:
        name = printable(str(self.name))
        label = f"the map {name!r}" if name else "the map"
        check_map_frame(self.frame, label)
        check_choice("quantity", self.quantity, QUANTITIES)
        beam = check_beam(self.beam)
        warn_of_odd_beam(beam, label)
        values, mask = _settled(self.values, self.mask, check_mask_power(mask_power), label)
        fields = {
            "name": name,
            "unit": printable(str(self.unit or getattr(self.values, "unit", None) or "")),
            "beam": beam,
            "pixel_window": check_flag("pixel_window", self.pixel_window),
            "values": values,
            "mask": mask,
        }
        for field, value in fields.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, field, value)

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
        return beam_window(self.beam, lmax)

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


def check_mask_power(power: Any) -> float:
    """Return the power of its mask that a map holds."""
    return check_number("mask_power (--map-mask-power)", power, 0, _HIGHEST_MASK_POWER)


def _settled(given: Any, given_mask: Any, power: float, label: str) -> tuple[NDArray, NDArray]:
    """The map without the `power` of its mask, and NaN where it is masked; and each pixel's weight."""
    if np.iscomplexobj(given):
        raise InputError(f"{label} is complex: if those are its harmonics, give them to read_map.")
    if power and given_mask is None:
        raise InputError(f"{label} has a mask_power but no mask: give it with --map-mask (mask=).")
    values = blanks_as_nan(_without_unit(given), label)
    nside_of(values, label)
    blank = ~np.isfinite(values)
    mask = 1.0 * ~blank if given_mask is None else _checked_mask(given_mask, values, label)

    share = mask[blank].sum() / (mask.sum() or 1)
    if _MANY_BLANKS < share < 1:
        warn(
            f"{label} is NaN, UNSEEN or infinite on {share:.0%} of the sky that its mask shows, which is "
            "masked too: check that the mask is its own, and in its frame."
        )
    mask[blank] = 0
    _check_observed(values[mask > 0], label)
    mask[flagged_pixels(values, mask, label)] = 0
    warn_of_unstated_mask(values, mask, power, label)

    if power:  # as the weight, it gives back the map as it came, so the division adds no noise
        mask **= power
        mask[mask < _LEAST_HELD_WEIGHT * mask.max()] = 0
        np.divide(values, mask, out=values, where=mask > 0)
    values[mask == 0] = np.nan
    _check_observed(values[mask > 0], label)
    return values, mask


def _without_unit(values: Any) -> Any:
    return values.to_value() if hasattr(values, "to_value") else values


def _checked_mask(given: Any, values: NDArray, label: str) -> NDArray[np.float64]:
    mask = blanks_as_nan(given, f"the mask of {label}")
    if mask.shape != values.shape:
        raise InputError(
            f"{label} has {values.size} pixels, and its mask has shape {mask.shape}: give one mask at its "
            "nside, or let read_map match them."
        )
    mask[np.isnan(mask)] = 0
    if mask.min() < -DEEPEST_RINGING or mask.max() > 1 + DEEPEST_RINGING:
        raise InputError(
            f"the mask of {label} runs from {mask.min():g} to {mask.max():g}: scale it from 0 (masked) to 1."
        )
    remove_ringing(mask, f"the mask of {label}")
    return np.minimum(mask, 1, out=mask)


def _check_observed(observed: NDArray, label: str) -> None:
    if observed.size == 0:
        raise InputError(
            f"{label} has no observed sky: its mask must be above 0 where it is neither NaN nor UNSEEN."
        )
    if observed.min() == observed.max():
        raise InputError(
            f"{label} is {observed[0]:g} on all of its observed sky: check its column and its mask."
        )


def check_beam(beam: Any) -> Beam:
    """Return a beam as None, a width in arcminutes, or B_ℓ."""
    if beam is None:
        return None
    if hasattr(beam, "to_value"):  # an astropy quantity
        try:
            beam = beam.to_value("arcmin" if beam.isscalar else "")
        except ValueError:
            raise InputError(
                f"beam has the unit {str(beam.unit)!r}: give a width as an angle, or B_ℓ with no unit."
            ) from None
    if isinstance(beam, np.ndarray) and beam.ndim == 0:
        beam = beam.item()
    if np.isscalar(beam):
        return check_number("beam (its width in arcminutes)", beam, 0, _WIDEST_BEAM)
    window = blanks_as_nan(beam, "beam")
    if window.ndim != 1 or window.size < 3 or not np.isfinite(window).all() or window.max() <= 0:
        raise InputError("beam is no transfer function: give a finite B_ℓ for ℓ = 0, 1, 2, ..., or a width.")
    return window


def beam_window(beam: Beam, lmax: int) -> NDArray[np.float64]:
    """The transfer function B_ℓ of a checked beam, (lmax + 1,)."""
    if isinstance(beam, np.ndarray):
        known = beam[: lmax + 1]
        return np.pad(known, (0, lmax + 1 - len(known)))
    ell = np.arange(lmax + 1)
    sigma = math.radians((beam or 0) / 60) / math.sqrt(8 * math.log(2))
    return np.exp(-ell * (ell + 1) * sigma**2 / 2)


def warn_of_odd_beam(beam: Beam, label: str) -> None:
    """Neither is corrected, since a filter need not reach 1, and a beam may be that narrow."""
    if isinstance(beam, np.ndarray):
        if abs(beam.max() - 1) > _PEAK_TOLERANCE:
            warn(
                f"the beam of {label} has a peak of {beam.max():.3g}, and its cross-spectra are divided by "
                "that: normalise B_ℓ to 1, unless the map holds that factor too."
            )
    elif beam and beam < _NARROWEST_BEAM:
        warn(
            f"the beam of {label} is {beam:.3g} arcminutes wide, which is next to none: if that is in "
            f"radians, give {math.degrees(beam) * 60:.4g}, and if in degrees, {beam * 60:.4g}."
        )
