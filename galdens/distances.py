"""Comoving distances, in Mpc/h."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from galdens.errors import InputError, check_number

SPEED_OF_LIGHT = 299_792.458  # km/s
OMEGA_MATTER = 0.31
# The outer edge of any survey of galaxies or quasars lies between these. Under the first it is a redshift,
# and over the second a velocity or a distance in another unit.
_OUTER_EDGES = (10, 10_000)
_HIGHEST_REDSHIFT = 20


def comoving_distance(redshift: ArrayLike, omega_matter: float = OMEGA_MATTER) -> NDArray[np.float64]:
    r"""The comoving distance to a redshift in flat ΛCDM, in Mpc/h.

    .. math:: r = \frac{c}{100\ \mathrm{km/s}} \int_0^z \frac{dz'}{\sqrt{\Omega_m (1 + z')^3 + 1 - \Omega_m}}

    Examples
    --------
    >>> comoving_distance([0.01, 0.5]).round(1)
    array([  29.9, 1317.5])
    """
    from astropy.cosmology import FlatLambdaCDM  # slow to import

    omega_matter = check_number("omega_matter", omega_matter, 0.01, 1)
    redshifts = _numbers("redshift", redshift, "redshifts")
    strange = (redshifts <= -1) | (redshifts > _HIGHEST_REDSHIFT)
    if strange.any():
        raise InputError(
            f"redshift has the value {redshifts[strange][0]:g}: give z, and divide a velocity in km/s by "
            f"{SPEED_OF_LIGHT:,.0f}."
        )
    return np.asarray(FlatLambdaCDM(H0=100, Om0=omega_matter).comoving_distance(redshifts).value)[()]


def lengths(name: str, values: Any) -> NDArray[np.float64]:
    """Finite lengths in Mpc/h. A quantity is refused, since its Mpc may or may not hold the h."""
    if getattr(values, "unit", None) is not None:
        raise InputError(f"{name} has the unit {values.unit}: give plain numbers, in Mpc/h.")
    return _numbers(name, values, "numbers, in Mpc/h")


def check_distances(distances: Any, shells: int) -> NDArray[np.float64]:
    """The edges of so many shells, if they rise from 0 or above."""
    edges = lengths("distances", distances)
    if edges.shape != (shells + 1,):
        found = f"{edges.size} values" if edges.ndim == 1 else f"shape {edges.shape}"
        raise InputError(
            f"distances has {found}, and there are {shells} shells: give their {shells + 1} edges, in Mpc/h."
        )
    if edges[0] < 0:
        raise InputError(f"distances starts at {edges[0]:g}: give edges from 0 upwards, in Mpc/h.")
    falls = np.flatnonzero(np.diff(edges) <= 0)
    if falls.size:
        raise InputError(
            f"distances does not rise from {edges[falls[0]]:g} to {edges[falls[0] + 1]:g}: give the shells "
            "and their edges from the nearest to the farthest."
        )
    if not _OUTER_EDGES[0] <= edges[-1] <= _OUTER_EDGES[1]:
        raise InputError(
            f"distances ends at {edges[-1]:g}, and a survey ends between {_OUTER_EDGES[0]} and "
            f"{_OUTER_EDGES[1]:,} Mpc/h: turn redshifts into Mpc/h with galdens.comoving_distance."
        )
    return edges


def _numbers(name: str, values: Any, wanted: str) -> NDArray[np.float64]:
    try:
        numbers: Any = np.ma.asarray(values)
        if numbers.dtype.kind not in "iuf":
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(f"{name} is {values!r:.60}: give {wanted}.") from None
    filled = numbers.astype(float).filled(np.nan)
    missing = np.count_nonzero(~np.isfinite(filled))
    if missing:
        raise InputError(f"{name} has {missing:,} missing or infinite values: give finite {wanted}.")
    return filled
