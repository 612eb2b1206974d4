"""The output of every method."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, check_number
from galdens.spectra import band_powers
from galdens.survey import nside_of


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Reconstruction:
    """A full-sky map of the overdensity δ and its power spectrum. Maps are in RING order.

    Attributes
    ----------
    mean : (npix,) float64 array
        The estimate of δ.
    std : (npix,) float64 array or None
        Its error, where the method has one.
    draws : (n, npix) float32 array
        Full-sky realisations of δ; n = 0 where the method has none.
    cl : (lmax + 1,) array
        The spectrum of the pixelised δ, shot noise removed.
    cl_draws : (m, lmax + 1) array
        Posterior draws of that spectrum; m = 0 for the other methods.
    mean_count : float
        The estimate of m̄, galaxies per complete pixel.
    method : str
        "augment", "sparse", "wiener" or "posterior".
    parameters : dict
        Every setting that shaped the result, the seed among them, as plain JSON values.
    diagnostics : dict of arrays
        What the method recorded on its way: see its docstring.
    frame, name, mock
        As in the survey.
    """

    mean: NDArray[np.float64]
    std: NDArray[np.float64] | None = None
    draws: NDArray[np.float32] = field(default_factory=lambda: np.empty(0, np.float32))
    cl: NDArray[np.float64]
    cl_draws: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    mean_count: float
    method: str
    parameters: dict[str, Any] = field(default_factory=dict)
    diagnostics: dict[str, NDArray] = field(default_factory=dict)
    frame: str | None = None
    name: str = ""
    mock: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "draws", np.reshape(self.draws, (-1, len(self.mean))))
        object.__setattr__(self, "cl_draws", np.reshape(self.cl_draws, (-1, len(self.cl))))

    @property
    def nside(self) -> int:
        """The HEALPix resolution."""
        return nside_of(self.mean)

    def cl_interval(self, level: float = 0.68, *, edges: Sequence[int] | None = None) -> NDArray[np.float64]:
        """The central credible interval of this sky's spectrum, as the rows (low, high).

        There is a column for each ℓ or, with `edges`, for each band edges[i] ≤ ℓ < edges[i + 1].
        """
        level = check_number("level", level, 0, 1, strict=True)
        if len(self.cl_draws) == 0:
            raise InputError(f"the method {self.method!r} has no credible bands: use sample_posterior.")
        values = self.cl_draws if edges is None else band_powers(self.cl_draws, edges)
        return np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)

    def write(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Save everything, atomically, as HEALPix FITS. `read_result` reads it back."""
        from galdens.io.results import write_result

        write_result(self, path, overwrite=overwrite)

    def __repr__(self) -> str:
        return (
            f"<Reconstruction of {self.name!r}{' (mock)' if self.mock else ''} by {self.method}: "
            f"nside {self.nside}, {len(self.draws)} draws>"
        )
