"""`read_map`: a file of an outside map, and one of its mask, as a `SkyMap`."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from galdens.errors import warn
from galdens.io.read.beams import read_beam
from galdens.io.read.maps import MapStream
from galdens.io.read.masks import read_mask
from galdens.io.read.roles import MASK, checked_frame, checked_ordering, refuse_options
from galdens.io.read.sources import open_scalar_map
from galdens.runtime.memory import check_fits_in_memory
from galdens.skymap import SkyMap, check_map_frame
from galdens.sphere.masks import Footprint

# The columns that are read without `column`, as `plain` spells them.
_COLUMNS = {
    "cmb_convergence": r"kappa|convergence",
    "cmb_temperature": r"temperature|istokes|t|i",
    "generic": r"kappa|convergence|temperature|istokes|signal|values?",
}
_BYTES = 50  # a pixel, at the peak of reading and checking
_MANY_ZEROS = 0.01  # of the observed pixels: a measured map is hardly ever exactly 0


def read_map(
    source: Any,
    *,
    mask: Any = None,
    column: str | None = None,
    frame: str | None = None,
    quantity: str = "generic",
    beam: float | ArrayLike | os.PathLike[str] | None = None,
    pixel_window: bool = True,
    name: str = "",
    ordering: str | None = None,
    hdu: int | str | None = None,
    mask_column: str | None = None,
    mask_frame: str | None = None,
    mask_ordering: str | None = None,
    mask_hdu: int | str | None = None,
) -> SkyMap:
    """Read an outside map, such as the CMB's lensing convergence, for `measure_bands`.

    Parameters
    ----------
    source : path, table or array
        A HEALPix or HealSparse map, in any format that a template may have.
    mask : path, table or array
        Its mask, in any format that a survey's may have, and at any resolution. By default it is the file's
        own mask column if it has one, and otherwise every pixel that has a value.
    frame : "galactic", "equatorial" or "ecliptic"
        Needed unless the file states it.
    quantity, beam, pixel_window, name
        As in `SkyMap`. `beam` may also be a file with the column B_ℓ, or the columns ℓ and B_ℓ.
    column, ordering, hdu
        The map's column, its ordering ("ring" or "nested") and its extension, if the file leaves them open.
    mask_column, mask_frame, mask_ordering, mask_hdu
        The same for the mask, whose frame is the map's by default.
        With no `mask`, `mask_column` names a column of `source`.

    Examples
    --------
    >>> values = np.random.default_rng(0).normal(size=768)
    >>> read_map(values, mask=np.arange(192) >= 40, frame="galactic", name="noise")
    <SkyMap 'noise': generic, nside 8, 79.2% of the sky, frame galactic>
    """
    if isinstance(beam, str | os.PathLike):
        beam = read_beam(beam)
    names = _COLUMNS.get(str(quantity), "")
    stream = open_scalar_map(source, names=names, frame=frame, ordering=ordering, column=column, hdu=hdu)
    own_frame = check_map_frame(stream.frame, stream.label)
    check_fits_in_memory(12 * stream.nside**2 * _BYTES, stream.label, "save it at a lower resolution")

    role = replace(
        MASK,
        prefix="--map-mask-",
        frame=checked_frame(mask_frame, "mask_frame"),
        ordering=checked_ordering(mask_ordering, "mask_ordering"),
        column=mask_column,
        hdu=mask_hdu,
    )
    if mask is None:
        options = {"frame": mask_frame, "ordering": mask_ordering, "hdu": mask_hdu}
        refuse_options("there is no --map-mask", role.prefix, **options)
        own_column = mask_column or stream.mask_column
        if own_column is not None:
            mask = source
            role = replace(role, column=own_column, ordering=checked_ordering(ordering), hdu=hdu)
    weights: Any = None
    if mask is not None:
        footprint = Footprint(own_frame, (read_mask(mask, role, stream.nside),))
        weights = footprint.completeness(stream.nside, whole_pixels=False)

    settings: dict[str, Any] = {"beam": beam, "pixel_window": pixel_window, "name": name, "mock": stream.mock}
    sky = SkyMap(_values(stream), weights, own_frame, quantity, **settings)
    zeros = np.mean(sky.values[sky.mask > 0] == 0)
    if zeros > _MANY_ZEROS:
        warn(
            f"{stream.label} is exactly 0 on {zeros:.0%} of its observed sky. If that is its masked "
            "region, the cross-spectrum will be too low: give its mask with --map-mask (mask=)."
        )
    return sky


def _values(stream: MapStream) -> NDArray[np.float64]:
    """The whole map in RING order, with NaN where the file has no value."""
    values = np.full(12 * stream.nside**2, np.nan)
    for pixels, block in stream.blocks():
        values[pixels] = block
    return values
