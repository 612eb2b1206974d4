"""What notebook 12 needs: a hidden band, the customary ways to fill it, their score, and a map's pull."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy import fft, ndimage

from galdens.catalogue import Catalogue, Points
from galdens.distances import SPEED_OF_LIGHT, comoving_distance
from galdens.errors import check_choice, check_number
from galdens.frames import to_angles, to_vectors
from galdens.io.named import is_available, load_catalogue, two_mrs
from galdens.methods.posterior.model.shells.power import typical_power
from galdens.result import JointReconstruction
from galdens.runtime.seeds import Seed, generator
from galdens.sphere.masks import Mask
from galdens.sphere.pixels import grid
from galdens.survey import Survey
from galdens.volume import edges_of, positions

if TYPE_CHECKING:
    from astropy.table import Table

__all__ = [
    "HiddenBand",
    "crossings",
    "depth_catalogue",
    "local_group_velocity",
    "positions",
    "pull",
    "shells_of",
]

Prediction = Callable[[NDArray], NDArray]  # from places (n, 3) in Mpc/h to 1 + δ there

_MASK_NSIDE = 256
_CELL = 2.5  # Mpc/h: of the grid on which the kernel and the clones are smoothed
_SLAB = 3.0  # Mpc/h: a picture shows the galaxies this near to its plane
_RANDOMS_PER_GALAXY = 40
_PEAK_NEIGHBOURHOOD = 21  # steps of about 1 Mpc/h and 1°, within which a peak is the highest point
_LEAST_DENSITY = 0.01  # of a prediction, whose logarithm a single galaxy in a void would otherwise ruin

# The mock is a log-normal field in a periodic box, whose P(k) is damped on the scale of a group.
_MOCK_BOX = 320.0
_MOCK_CELLS = 128
_MOCK_DAMPING = 1.5  # Mpc/h
_MOCK_POWER = 1.5  # times `typical_power`


def radial_selection(distance: NDArray) -> NDArray:
    """The mean density of 2MRS in (h/Mpc)³: a rough fit to its counts from 5 to 140 Mpc/h."""
    return 0.10 * np.exp(-((distance / 19.5) ** 0.8))


def depth_catalogue(survey: str, seed: int, rest_frame: str = "cmb") -> Catalogue:
    """2MRS if `survey` is "real", or "auto" with its file at hand; or else a mock, which has no motions."""
    check_choice("survey", survey, ("auto", "real", "mock"))
    if survey == "mock" or (survey == "auto" and not is_available("2mrs")):
        return mock_2mrs(seed)
    return load_catalogue("2mrs", rest_frame=rest_frame)


def shells_of(catalogue: Catalogue, redshifts: Any, nside: int) -> list[Survey]:
    """The surveys of the shells between these redshifts."""
    return [shell.binned(nside) for shell in catalogue.shells(redshifts)]


def catalogue_of(places: NDArray) -> Catalogue:
    """The mock catalogue of those places (n, 3), in Mpc/h, that the mask of 2MRS leaves."""
    distance = np.linalg.norm(places, axis=1)
    table = np.linspace(0, 2 * 100 * distance.max() / SPEED_OF_LIGHT, 1000)
    ones = np.ones(len(places))
    points = Points(
        places / distance[:, None], ones, ones, np.interp(distance, comoving_distance(table), table)
    )
    sky = two_mrs.footprint()
    return Catalogue(galaxies=points[sky.keeps(points.vectors)], footprint=sky, name="mock 2MRS", mock=True)


def mock_2mrs(rng: Seed = None) -> Catalogue:
    """A log-normal stand-in for 2MRS out to 150 Mpc/h, with its mask and its radial selection."""
    random = generator(rng)
    spacing = _MOCK_BOX / _MOCK_CELLS
    waves = 2 * np.pi * fft.fftfreq(_MOCK_CELLS, spacing)
    k = np.sqrt(waves[:, None, None] ** 2 + waves[:, None] ** 2 + waves[: _MOCK_CELLS // 2 + 1] ** 2)
    power = _MOCK_POWER * typical_power(k) * np.exp(-((k * _MOCK_DAMPING) ** 2))
    noise = fft.rfftn(random.standard_normal((_MOCK_CELLS,) * 3, np.float32))
    density = np.exp(fft.irfftn(noise * np.sqrt(power / spacing**3)))
    return catalogue_of(poisson_places(density / density.mean(), spacing, 150, random))


def poisson_places(density: NDArray, spacing: float, depth: float, rng: np.random.Generator) -> NDArray:
    """Galaxies (n, 3) out to `depth`, with the radial selection of 2MRS, from a cube of 1 + δ around us.

    Their density is linear between the cells' centres.
    """
    axis = (np.arange(len(density)) - (len(density) - 1) / 2) * spacing
    distance = np.sqrt(axis[:, None, None] ** 2 + axis[:, None] ** 2 + axis**2)
    counts = rng.poisson(density * radial_selection(distance) * spacing**3 * (distance < depth + 2 * spacing))
    centres = axis[np.argwhere(counts)].repeat(counts[counts > 0], axis=0)
    places = centres + spacing * rng.triangular(-1, 0, 1, centres.shape)
    return places[np.linalg.norm(places, axis=1) < depth]


def _isotropic(count: int, rng: np.random.Generator) -> NDArray[np.float64]:
    vectors = rng.standard_normal((count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


@dataclass(frozen=True, kw_only=True)
class _Sample:
    """Places (n, 3) in Mpc/h, of galaxies and of a uniform survey's random points."""

    galaxies: NDArray
    randoms: NDArray


class HiddenBand:
    """A test of how well a band of the sky is filled: hide its galaxies, and then predict them.

    The band lies within `half_width` degrees of the great circle around `pole`, which is a longitude and a
    latitude. Only the galaxies between the first and the last of `redshifts` count.

    Attributes
    ----------
    kept : Catalogue
        The catalogue without the band.
    hidden : (n, 3) array
        The hidden galaxies' places, in Mpc/h.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        pole: tuple[float, float],
        half_width: float,
        redshifts: Any,
        rng: Seed = 0,
    ) -> None:
        self.pole = to_vectors(*pole)
        self.half_width = np.radians(check_number("half_width", half_width, 0, 25, strict=True))
        (catalogue,) = catalogue.shells([redshifts[0], redshifts[-1]])
        centres = grid(_MASK_NSIDE).pix2vec(np.arange(12 * _MASK_NSIDE**2))
        outside = Mask(np.abs(centres @ self.pole) > np.sin(self.half_width), catalogue.frame)
        footprint = replace(catalogue.footprint, masks=(*catalogue.footprint.masks, outside))
        is_kept = footprint.keeps(catalogue.galaxies.vectors)
        name = catalogue.name.rpartition(", ")[0]
        self.kept = replace(catalogue, galaxies=catalogue.galaxies[is_kept], footprint=footprint, name=name)
        places = positions(catalogue)
        self.hidden = places[~is_kept]

        # The randoms take the kept galaxies' distances, so that a uniform sky has each shell's own mean.
        random = generator(rng)
        towards = _isotropic(_RANDOMS_PER_GALAXY * is_kept.sum(), random)
        towards = towards[catalogue.footprint.keeps(towards)]
        randoms = towards * random.choice(np.linalg.norm(places[is_kept], axis=1), (len(towards), 1))
        random_is_kept = footprint.keeps(towards)
        self._seen = _Sample(galaxies=places[is_kept], randoms=randoms[random_is_kept])
        self._hidden_randoms = randoms[~random_is_kept]
        self._galaxies_per_random = is_kept.sum() / random_is_kept.sum()
        self._half_cells = int(np.linalg.norm(places, axis=1).max() / _CELL) + 2
        self._smoothed: dict[tuple, tuple[NDArray, NDArray]] = {}

    def score(self, predict: Prediction) -> float:
        """The gain in Poisson log-likelihood over a uniform sky, in nats for each hidden galaxy.

        It is (Σ_galaxies log ρ - ∫ n̄ (ρ - 1) dV) / N, for the prediction ρ = 1 + δ.
        """
        at_galaxies = np.maximum(predict(self.hidden), _LEAST_DENSITY)
        at_randoms = np.maximum(predict(self._hidden_randoms), _LEAST_DENSITY)
        gain = np.log(at_galaxies).sum() - self._galaxies_per_random * np.sum(at_randoms - 1)
        return float(gain / len(self.hidden))

    def posterior(self, volume: JointReconstruction) -> Prediction:
        """The prediction of a run on the shells of `kept`.

        Its δ is against each shell's mean over the whole sky, and the score's against that on the kept sky.
        """
        edges = edges_of(volume)
        kept = np.histogram(np.linalg.norm(self._seen.galaxies, axis=1), edges)[0]
        pixels = self.kept.footprint.completeness(volume[0].nside, whole_pixels=False).sum()
        levels = [shell.mean_count * pixels / count for shell, count in zip(volume, kept, strict=True)]

        def predict(places: NDArray) -> NDArray:
            distance = np.linalg.norm(places, axis=-1).clip(edges[0], edges[-1])
            level = np.interp(distance, (edges[1:] + edges[:-1]) / 2, levels)
            return level * (1 + volume.at(*to_angles(places), distance).mean)

        return predict

    def kernel(self, scale: float, pseudo_count: float) -> Prediction:
        """The kept galaxies within a Gaussian of rms `scale` Mpc/h, over those that a uniform sky has there.

        `pseudo_count` galaxies are added to both, which pulls the ratio towards 1 where there are few.
        """
        return self._ratio("none", scale, pseudo_count)

    def cloning(self, scale: float = 4.0, pseudo_count: float = 0.0, how: str = "mirror") -> Prediction:
        """As `kernel`, after each half of the band is filled with a copy of the strip beside it.

        The copy is a "mirror" image in the band's edge, or is moved across by a "shift".
        """
        return self._ratio(check_choice("how", how, ("mirror", "shift")), scale, pseudo_count)

    def picture(self, predict: Prediction, ax: Any, title: str) -> Any:
        """Draw a prediction in the band's middle plane, with its score and the hidden galaxies near it."""
        from matplotlib.colors import LogNorm

        from galdens.plots.style import SKY, mark_mock

        axes = scipy.linalg.null_space(self.pole[None]).T
        depth = np.linalg.norm(self.hidden, axis=1).max()
        coordinates = np.stack(np.meshgrid(*[np.linspace(-depth, depth, 200)] * 2), axis=-1)
        density = np.where(np.linalg.norm(coordinates, axis=-1) < depth, predict(coordinates @ axes), np.nan)
        colours = {"norm": LogNorm(0.1, 15), "cmap": "magma", "extent": (-depth, depth) * 2}
        image = ax.imshow(np.maximum(density, _LEAST_DENSITY), origin="lower", **colours)
        near = np.abs(self.hidden @ self.pole) < _SLAB
        ax.scatter(*axes @ self.hidden[near].T, s=0.5, color=SKY, linewidths=0)
        ax.set(title=f"{title}: {self.score(predict):z.2f}", xlabel="Mpc/h")
        mark_mock(ax, self.kept)
        return image

    def clones(self, places: NDArray, how: str = "mirror") -> NDArray:
        """The copies, inside the band, of those places (n, 3) that lie in the strips beside it."""
        distance = np.linalg.norm(places, axis=1)
        latitude = np.arcsin(places @ self.pole / distance)
        beside = (np.abs(latitude) > self.half_width) & (np.abs(latitude) < 2 * self.half_width)
        places, distance, latitude = places[beside], distance[beside], latitude[beside]
        edge = np.sign(latitude) * self.half_width
        moved = 2 * edge - latitude if how == "mirror" else latitude - edge
        in_plane = places - np.outer(places @ self.pole, self.pole)
        return in_plane * (np.cos(moved) / np.cos(latitude))[:, None] + np.outer(
            distance * np.sin(moved), self.pole
        )

    def _ratio(self, how: str, scale: float, pseudo_count: float) -> Prediction:
        if (how, scale) not in self._smoothed:
            found = self._within_kernel(self._seen.galaxies, how, scale)
            uniform = self._within_kernel(self._seen.randoms, how, scale) * self._galaxies_per_random
            self._smoothed = {(how, scale): (found, uniform)}
        found, uniform = self._smoothed[how, scale]
        added = max(pseudo_count, np.finfo(np.float32).tiny)
        ratio = (found + added) / (uniform + added)

        def predict(places: NDArray) -> NDArray:
            return ndimage.map_coordinates(
                ratio, np.moveaxis(places, -1, 0) / _CELL + self._half_cells, order=1
            )

        return predict

    def _within_kernel(self, places: NDArray, how: str, scale: float) -> NDArray:
        """The number of places, and of any clones, around each cell, with a weight of 1 at its centre."""
        if how != "none":
            places = np.concatenate([places, self.clones(places, how)])
        shape = (2 * self._half_cells + 1,) * 3
        cells = np.rint(places / _CELL).astype(int) + self._half_cells
        counts = np.bincount(np.ravel_multi_index(cells.T, shape), minlength=np.prod(shape)).reshape(shape)
        width = scale / _CELL
        return ndimage.gaussian_filter(counts.astype(np.float32), width) * (2 * np.pi * width**2) ** 1.5


def crossings(smoothed: JointReconstruction, count: int = 6) -> "Table":
    """The `count` most significant peaks of a smoothed result in the Galactic plane, and half as many voids.

    `probability` is the share of the samples in which δ has the same sign there.
    """
    from astropy.table import Table  # slow to import

    edges = edges_of(smoothed)
    lon, distance = np.meshgrid(np.arange(360.0), np.linspace(edges[0], edges[-1], 136))
    plane = smoothed.at(lon, 0, distance, "galactic")
    rows = []
    for sign, kind, wanted in ((1, "peak", count), (-1, "void", count // 2)):
        height = sign * plane.mean
        highest_around = ndimage.maximum_filter(height, _PEAK_NEIGHBOURHOOD, mode=("nearest", "wrap"))
        found = np.argwhere((height == highest_around) & (height > 0))
        for place in sorted(map(tuple, found), key=lambda place: -height[place] / plane.std[place])[:wanted]:
            probability = np.mean(sign * plane.draws[:, *place] > 0)
            rows.append((kind, lon[place], distance[place], plane.mean[place], plane.std[place], probability))
    table = Table(rows=rows, names=("kind", "l", "distance", "delta", "error", "probability"))
    for name, form in zip(table.colnames[1:], (".0f", ".0f", ".2f", ".2f", ".2f"), strict=True):
        table[name].format = form
    return table


def pull(volume: JointReconstruction) -> NDArray[np.float64]:
    """The velocity that linear theory gives us for β = f / b = 1, from the shells up to each edge.

    It is v = (H₀ β / 4π) ∫ δ r̂ / r² dV = 100 km/s · β Σ Δr ⟨δ r̂⟩, in each sample: (samples, shells, 3).
    """
    npix = len(volume[0].mean)
    towards = grid(volume[0].nside).pix2vec(np.arange(npix))
    dipoles = np.stack([shell.draws @ towards / npix for shell in volume], axis=1)
    return np.cumsum(100 * np.diff(edges_of(volume))[:, None] * dipoles, axis=1)


def local_group_velocity() -> NDArray[np.float64]:
    """The Local Group's measured motion against the CMB, as a Galactic vector in km/s."""
    return two_mrs.solar_velocity("cmb") - two_mrs.solar_velocity("local_group")
