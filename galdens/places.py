"""Places on the sky as a user gives them, and what a result says of δ there."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, check_choice, check_number
from galdens.frames import rotate_vectors, to_vectors
from galdens.survey import FRAMES


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LocalDensity:
    """The overdensity δ at some places. Each attribute has their shape, and is a scalar for one place.

    Attributes
    ----------
    mean : float or array
        The estimate of δ.
    std : float, array or None
        Its error, where the result has one.
    draws : (n, ...) float32 array
        δ in each of the result's samples. The errors of two places are correlated, so compute a
        difference or a sum of places in each sample.
    observed : bool, array or None
        Whether the survey observed the pixel at the place. It is None if the result does not say.
    observed_fraction : float, array or None
        The fraction of the disc's pixels that it observed.
    """

    mean: Any
    std: Any
    draws: NDArray[np.float32]
    observed: Any
    observed_fraction: Any = None

    def interval(self, level: float = 0.68) -> NDArray[np.float64]:
        """The central credible interval of δ, as the rows (low, high).

        It comes from the samples' quantiles, or from a Gaussian of width `std` if they are too few.
        """
        level = check_number("level", level, 0, 1, strict=True)
        if self.std is None:
            raise InputError("the result has no samples, and so no intervals: use sample_posterior.")
        ends = [(1 - level) / 2, (1 + level) / 2]
        # The truth lies below the lowest of n samples with the chance 1/(n + 1), so they reach no further.
        if (len(self.draws) + 1) * ends[0] >= 1:
            return np.quantile(self.draws, ends, axis=0, method="weibull").astype(float)
        return np.array([self.mean + NormalDist().inv_cdf(end) * self.std for end in ends])

    def __repr__(self) -> str:
        if np.ndim(self.mean):
            return f"<δ at {np.size(self.mean):,} places, with {len(self.draws)} samples>"
        if self.std is None:
            text = f"δ = {self.mean:.3g}, with no error"
        else:
            decimals = max(1 - int(np.floor(np.log10(self.std))), 0) if self.std > 0 else 3
            text = f"δ = {self.mean:.{decimals}f} ± {self.std:.{decimals}f}"
        if self.observed_fraction is not None and 0 < self.observed_fraction < 1:
            return f"{text} ({self.observed_fraction:.0%} of the disc was observed)"
        if self.observed is not None and not self.observed:
            return f"{text} (not observed)"
        return text


def directions(lon: Any, lat: Any, frame: str | None, target: str | None) -> NDArray[np.float64]:
    """Unit vectors (..., 3) in the frame `target`, from a `SkyCoord` or from degrees in `frame`.

    Degrees with no frame are in the target's.
    """
    if frame is not None:
        check_choice("frame", frame, FRAMES)
    if hasattr(lon, "transform_to"):  # a SkyCoord, recognised without the cost of importing astropy's
        if lat is not None or frame is not None:
            raise InputError(
                "a SkyCoord has its own latitude and frame: give neither, and give a radius as radius=."
            )
        from astropy.coordinates import SkyCoord

        position = SkyCoord(lon).icrs.spherical
        lon, lat, frame = position.lon, position.lat, "equatorial"
    elif lat is None:
        raise InputError("the latitude is missing: give lon and lat in degrees, or one SkyCoord.")
    if frame is not None and target is None:
        raise InputError(
            "the map's frame is unknown, so no position can be turned into it: give degrees in the map's own "
            "coordinates with no frame, or read the survey with frame=."
        )

    lon, lat = degrees("lon", lon), degrees("lat", lat)
    if np.any(np.abs(lat) > 90):
        worst = lat.flat[np.abs(lat).argmax()]
        raise InputError(f"lat has the value {worst:g}: give degrees from -90 to 90, after the longitude.")
    common_shape(lon=lon.shape, lat=lat.shape)
    return rotate_vectors(to_vectors(lon, lat), frame or target, target)


def degrees(name: str, angles: Any) -> NDArray[np.float64]:
    """Finite angles in degrees, from numbers or from a quantity or a column that has a unit."""
    unit = getattr(angles, "unit", None)
    try:
        scale = 1.0 if unit is None else unit.to("deg")
        numbers = np.asarray(angles)
        if numbers.dtype.kind not in "iuf":
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an angle: give a number of degrees, or an array of them.") from None
    masked = getattr(angles, "mask", False)
    missing = ~np.isfinite(numbers) | (False if callable(masked) else masked)  # pandas has a method
    if missing.any():
        raise InputError(f"{name} has {missing.sum():,} missing or infinite values: leave those places out.")
    return numbers.astype(float) * scale


def common_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape to which these named arguments broadcast."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = " and ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise InputError(f"{listed}: give one value for each place, or one for all.") from None
