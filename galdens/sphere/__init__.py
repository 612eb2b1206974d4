"""The HEALPix sphere: harmonic transforms, the geometry of pixels, and masks.

`transforms` holds the spherical harmonics, `pixels` the geometry at any nside, and `masks` the observed sky
and the regridding of maps. They work on arrays, and know no file.

Harmonic coefficients are packed into a real vector of (lmax + 1)² numbers: a_ℓ0 for each ℓ, then
√2 Re a_ℓm and √2 Im a_ℓm for m > 0 in healpy's order. Each has variance C_ℓ, and the adjoint and
the ℓ1 norm are the ordinary ones. Transforms keep the precision of their input, single or double.
"""

from galdens.sphere.pixels import angles
from galdens.sphere.transforms import Sphere, low_pass

__all__ = ["Sphere", "angles", "low_pass"]
