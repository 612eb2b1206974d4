"""Mocks from a small particle-mesh simulation. They are more skewed than a log-normal."""

from functools import lru_cache
from itertools import product

import ducc0
import numpy as np
from numpy.typing import NDArray
from scipy import fft, integrate, special

from benchmarks.report import cached_on_disk

MATTER, SIGMA_8, TILT, SHAPE = 0.31, 0.81, 0.965, 0.18  # flat ΛCDM; the shape parameter is in h/Mpc
BOX, BLUR = 600.0, 25.0  # Mpc/h: the periodic box, and the error of a distance
THICKNESS = 50.0  # of a shell
LOCAL_BOX, LOCAL_SIZE = 320.0, 160  # a finer simulation of the nearby universe: Mpc/h, and cells along a side


def _hubble(a: float) -> float:
    return float(np.sqrt(MATTER / a**3 + 1 - MATTER))


def _growth(a: float) -> float:
    return _hubble(a) * integrate.quad(lambda x: (x * _hubble(x)) ** -3, 0, a)[0]


def _linear_power(k: NDArray) -> NDArray:
    """Today's linear spectrum, with the transfer function of Bardeen et al. (1986)."""

    def shape(k: NDArray) -> NDArray:
        q = k / SHAPE
        series = 1 + 3.89 * q + (16.1 * q) ** 2 + (5.46 * q) ** 3 + (6.71 * q) ** 4
        return k**TILT * (np.log1p(2.34 * q) / (2.34 * q)) ** 2 / np.sqrt(series)

    x = np.geomspace(1e-3, 100, 2000)
    window = 3 * (np.sin(x) - x * np.cos(x)) / x**3
    return shape(k) * SIGMA_8**2 * 2 * np.pi**2 / np.trapezoid((x / 8 * window) ** 2 * shape(x / 8), x / 8)


def _clouds_in_cells(position: NDArray, size: int) -> list[tuple[NDArray, NDArray]]:
    """For each of the eight mesh points around each particle, its flat index and its share of the mass."""
    cell = np.floor(position)
    part, cell = position - cell, cell.astype(np.int32)
    sides = [
        [(cell[i] % size * size ** (2 - i), 1 - part[i]), ((cell[i] + 1) % size * size ** (2 - i), part[i])]
        for i in range(3)
    ]
    return [(i + j + k, u * v * w) for i, u in sides[0] for j, v in sides[1] for k, w in sides[2]]


def _mass(corners: list[tuple[NDArray, NDArray]], size: int) -> NDArray:
    mass = sum(np.bincount(index, weight, size**3) for index, weight in corners)
    return mass.astype(np.float32).reshape(size, size, size)


def _particles(size: int, steps: int, rng: np.random.Generator, box: float = BOX) -> NDArray:
    """Today's positions and their derivatives by the growth factor, (2, 3, size³) in Mpc/h.

    They start as Zel'dovich's, and the steps follow the growth factor.
    """
    waves = np.meshgrid(*[2 * np.pi * fft.fftfreq(size)] * 2, 2 * np.pi * fft.rfftfreq(size), indexing="ij")
    squares = np.maximum(sum(k**2 for k in waves), 1e-12)
    kernels = [(1j * np.sin(k) / squares).astype(np.complex64) for k in waves]

    def pull(density: NDArray) -> list[NDArray]:
        return [fft.irfftn(density * kernel).ravel() for kernel in kernels]

    def force(position: NDArray) -> NDArray:
        corners = _clouds_in_cells(position, size)
        fields = pull(fft.rfftn(_mass(corners, size)))
        return np.array([sum(field.take(index) * weight for index, weight in corners) for field in fields])

    spacing = box / size
    amplitude = np.sqrt(_linear_power(np.sqrt(squares) / spacing) / spacing**3).astype(np.float32)
    # Velocities are taken per unit of the growth factor D, and a³ H dD/da turns them into momenta.
    velocity = np.array(pull(fft.rfftn(rng.standard_normal((size,) * 3, np.float32)) * amplitude))
    scale = np.linspace(0.1, 1, steps + 1)
    middle = np.append(scale[0], (scale[1:] + scale[:-1]) / 2)
    growth = [_growth(a) / _growth(1) for a in scale]
    inertia = [a**3 * _hubble(a) * (_growth(1.001 * a) - _growth(a)) / a for a in middle]
    position = np.indices((size,) * 3, np.float32).reshape(3, -1) + 0.5 + growth[0] * velocity
    for step in range(steps):
        kept = float(inertia[step] / inertia[step + 1])
        velocity = kept * velocity + (1 - kept) / growth[step] * force(position)
        position += (growth[step + 1] - growth[step]) * velocity
    return np.array([position, velocity]) * spacing


@lru_cache(maxsize=1)
def _universe(seed: int, size: int) -> NDArray:
    return _particles(size, 8, np.random.default_rng(seed))[0]


@cached_on_disk
def gravity_shells(nside: int, seed: int, nearest: int = 110, size: int = 192) -> NDArray:
    """1 + δ in four shells from `nearest` Mpc/h, (4, npix). Eight seeds in a row observe one universe."""
    corner = np.array([[seed >> axis & 1] for axis in range(3)], np.float32)
    box = (_universe(seed // 8, size) + corner * BOX / 2) % BOX - BOX / 2
    axes = np.linalg.qr(np.random.default_rng(seed).standard_normal((3, 3)))[0]
    edges, within = nearest + THICKNESS * np.arange(5), np.zeros((5, 12 * nside**2))
    for copy in product((-BOX, 0, BOX) if edges[-1] > BOX / 2 + BLUR else (0,), repeat=3):
        position = box + np.array(copy, np.float32)[:, None]
        near = (distance := np.linalg.norm(position, axis=0)) < edges[-1] + 4 * BLUR
        pixel = ducc0.healpix.Healpix_Base(nside, "RING").vec2pix(position[:, near].T @ axes)
        within += [
            np.bincount(pixel, special.ndtr((e - distance[near]) / BLUR), 12 * nside**2) for e in edges
        ]
    mass = np.diff(within, axis=0)
    return mass / mass.mean(axis=1, keepdims=True)


@cached_on_disk
def _local_universe(seed: int) -> NDArray:
    return _particles(LOCAL_SIZE, 8, np.random.default_rng(seed), LOCAL_BOX)


def gravity_cube(seed: int) -> NDArray:
    """1 + δ in redshift space on the mesh of LOCAL_BOX, around an observer at its centre.

    Four seeds in a row observe one universe, from different places.
    """
    position, velocity = _local_universe(seed // 4)
    observer = LOCAL_BOX / 2 * np.array([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]], np.float32)[seed % 4]
    position = (position - observer[:, None]) % LOCAL_BOX - LOCAL_BOX / 2
    towards = position / np.linalg.norm(position, axis=0)
    position += MATTER**0.55 * towards * np.sum(velocity * towards, axis=0)
    on_mesh = position * LOCAL_SIZE / LOCAL_BOX + (LOCAL_SIZE - 1) / 2
    return _mass(_clouds_in_cells(on_mesh, LOCAL_SIZE), LOCAL_SIZE)
