"""The names of the best-known structures of the nearby sky."""

from typing import TYPE_CHECKING

import numpy as np

from galdens.frames import rotate_vectors, to_vectors

if TYPE_CHECKING:
    from astropy.table import Table

__all__ = ["name_peaks"]

# The right ascension and declination, in degrees, of a rich cluster in each structure.
_LANDMARKS = {
    "Shapley": (202.0, -31.5),  # Abell 3558
    "Coma": (194.9, 28.0),  # Abell 1656
    "Hercules": (241.3, 17.7),  # Abell 2151
    "Corona Borealis": (230.7, 27.7),  # Abell 2065
    "Horologium": (52.6, -52.5),  # Abell 3128
    "Ursa Major": (176.7, 55.7),  # Abell 1377
    "Perseus": (49.9, 41.5),  # Abell 426
    "Leo": (176.1, 19.8),  # Abell 1367
    "Centaurus": (192.2, -41.3),  # Abell 3526
    "Hydra": (159.2, -27.5),  # Abell 1060
    "Abell 2029": (227.7, 5.7),
    "Abell 2199": (247.2, 39.6),
}
_REACH = 2.0  # degrees: a supercluster's peak need not lie on the cluster that marks it


def name_peaks(structures: "Table") -> "Table":
    """A table of `find_structures`, with a first column `name`.

    The peak that is nearest to a well-known structure, and within 2° of it, gets its name. The others, and
    all those of a mock, get empty text.
    """
    names = [""] * len(structures)
    peaks = np.flatnonzero(structures["kind"] == "peak")
    if peaks.size and not structures.meta["mock"]:
        found = to_vectors(structures["lon"].data[peaks], structures["lat"].data[peaks])
        found = rotate_vectors(found, structures.meta["frame"], "equatorial")
        for name, position in _LANDMARKS.items():
            cosines = found @ to_vectors(*position)
            if cosines.max() >= np.cos(np.radians(_REACH)):
                names[peaks[cosines.argmax()]] = name
    named = structures.copy()
    named.add_column(np.array(names, str), index=0, name="name")
    return named
