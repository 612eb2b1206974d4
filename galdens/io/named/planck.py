"""The maps of the CMB that galdens knows by name."""

from galdens.errors import check_choice
from galdens.io.named.downloads import fetch
from galdens.io.read.outside_maps import read_map
from galdens.skymap import SkyMap

FILES = {  # the map, and its mask if that is a file of its own
    "planck-lensing": ("planck_pr4_kappa_n64_gal.fits",),
    "planck-temperature": ("planck_smica_n128_gal.fits", "planck_common_mask_n128_gal.fits"),
}
_TEMPERATURE_BEAM = 60.0  # arcminutes; data/README.md says how it was measured


def load_map(name: str) -> SkyMap:
    """A map of the CMB, downloaded on first use into the folder that GALDENS_DATA names.

    Both are small copies that third parties made, and not Planck's own release. For a publication, give
    `read_map` the released maps.

    Parameters
    ----------
    name : {"planck-lensing", "planck-temperature"}
        The Planck PR4 lensing convergence κ at nside 64, which states no Monte Carlo correction of its
        normalisation; or the SMICA temperature in µK at nside 128, with a beam of 1°. Both are Galactic.

    References
    ----------
    Carron, Mirmelstein & Lewis (2022) made the convergence, and the Planck Collaboration the temperature.

    Examples
    --------
    >>> from galdens.io.named import is_available, load_map
    >>> if is_available("planck-lensing"):  # and so nothing is downloaded
    ...     kappa = load_map("planck-lensing")
    """
    name = check_choice("the map", name.lower() if isinstance(name, str) else name, FILES)
    paths = [fetch(file) for file in FILES[name]]
    if name == "planck-lensing":
        return read_map(
            paths[0],
            frame="galactic",  # no file states its frame
            quantity="cmb_convergence",
            pixel_window=False,
            name=name,
        )
    return read_map(
        paths[0],
        mask=paths[1],
        frame="galactic",
        quantity="cmb_temperature",
        beam=_TEMPERATURE_BEAM,
        name=name,
    )
