"""The summary of a fitted dipole."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from galdens.errors import check_number
from galdens.frames import to_angles, to_vectors
from galdens.sphere.pixels import angles

_NAMES = {"galactic": "(l, b)", "equatorial": "(RA, Dec)"}


@dataclass(frozen=True, eq=False, repr=False)
class Dipole:
    """The dipole D beyond clustering: the counts in the direction n are multiplied by exp(D·n).

    Attributes
    ----------
    draws : (m, 3) array
        Posterior samples of D.
    frame : str or None
        That of D, and of all directions here, which are in degrees.
    """

    draws: NDArray[np.float64]
    frame: str | None

    @property
    def amplitude(self) -> float:
        """The length of the posterior mean of D. That of a single sample is raised by its error."""
        return float(np.linalg.norm(self.draws.mean(axis=0)))

    @property
    def error(self) -> float:
        """The posterior's standard deviation along the mean's direction."""
        return float(np.std(self.draws @ to_vectors(*self.direction)))

    @property
    def direction(self) -> tuple[float, float]:
        """The longitude and latitude of the posterior mean."""
        longitude, latitude = to_angles(self.draws.mean(axis=0))
        return float(longitude), float(latitude)

    def map(self, nside: int) -> NDArray[np.float64]:
        """D·n for the posterior mean, in each RING pixel."""
        theta, phi = np.degrees(angles(nside))
        return to_vectors(phi, 90 - theta) @ self.draws.mean(axis=0)

    def _distances(self, vectors: NDArray) -> NDArray:
        cosines = vectors @ to_vectors(*self.direction) / np.linalg.norm(vectors, axis=-1)
        return np.degrees(np.arccos(cosines.clip(-1, 1)))

    def radius(self, level: float = 0.68) -> float:
        """The radius of the circle about `direction` that holds this share of the posterior."""
        level = check_number("level", level, 0, 1, strict=True)
        return float(np.quantile(self._distances(self.draws), level))

    def level(self, longitude: ArrayLike, latitude: ArrayLike) -> NDArray[np.float64]:
        """The share of the posterior in the circle that just reaches each of these directions."""
        distances = self._distances(to_vectors(longitude, latitude))
        return np.searchsorted(np.sort(self._distances(self.draws)), distances) / len(self.draws)

    def __repr__(self) -> str:
        names = _NAMES.get(self.frame or "", "(longitude, latitude)")
        longitude, latitude = self.direction
        return (
            f"dipole of {self.amplitude:.4f} ± {self.error:.4f} toward {names} = ({longitude:.0f}°, "
            f"{latitude:.0f}°), within {self.radius():.0f}° at 68% and {self.radius(0.95):.0f}° at 95%"
        )
