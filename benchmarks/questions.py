"""The tables of docs/accuracy.md on `at`, `smoothed` and `find_structures`: python -m benchmarks.questions

The truth is measured with healpy, and with none of the code under test.
"""

import time
import warnings
from collections.abc import Iterator
from functools import cache
from itertools import islice

import healpy as hp
import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

import galdens
from benchmarks.mocks import glass_mock, gravity_mock, observe
from benchmarks.report import header, pair, row, run_sections
from galdens.structures import find_structures

NSIDE = 64
PIXEL = hp.nside2resol(NSIDE, arcmin=True) / 60
KINDS = ("log-normal", "particle-mesh")
COUNTS = (3, 10, 30)  # galaxies a pixel, which the mocks take in turn
MOCKS = 24
FEWER_MOCKS = 6  # for the other methods
PLACES = 3000
Z_90 = 1.645


def mocks(kind: str) -> Iterator[tuple[galdens.Survey, NDArray]]:
    for number in range(MOCKS):
        count, seed = COUNTS[number % len(COUNTS)], 112 + number
        yield glass_mock(NSIDE, count, seed=seed) if kind == "log-normal" else gravity_mock(count, seed=seed)


@cache
def runs(kind: str, method: str = "posterior") -> list[tuple[galdens.Reconstruction, NDArray]]:
    """Each mock's result, and its true δ."""
    reconstruct = {
        "posterior": galdens.sample_posterior,
        "wiener": lambda survey, rng: galdens.wiener_filter(survey, draws=50, rng=rng),
        "augment": galdens.augment,
    }[method]
    chosen = islice(mocks(kind), MOCKS if method == "posterior" else FEWER_MOCKS)
    return [(reconstruct(survey, rng=seed), truth) for seed, (survey, truth) in enumerate(chosen)]


def true_smoothed(truth: NDArray, fwhm: float) -> NDArray:
    """By healpy's harmonics, or over the neighbours for a beam that the pixels do not resolve."""
    if fwhm >= 3 * PIXEL:
        return hp.smoothing(truth, np.radians(fwhm))
    pixels = np.arange(truth.size)
    around = np.vstack([pixels, hp.get_all_neighbours(NSIDE, pixels)])
    vectors = np.array(hp.pix2vec(NSIDE, pixels))
    angles = np.degrees(np.arccos(np.sum(vectors[:, around] * vectors[:, None], axis=0).clip(-1, 1)))
    weights = 0.5 ** ((2 * angles / fwhm) ** 2) * (around >= 0)
    return np.sum(weights * truth[around], axis=0) / weights.sum(axis=0)


def disc_hits(result: galdens.Reconstruction, truth: NDArray, radius: float, seed: int) -> NDArray:
    """At random places: whether the quantiles cover, whether ±1.645σ does, and whether it was observed."""
    vectors = np.random.default_rng(seed).normal(size=(PLACES, 3))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    discs = [np.union1d(hp.query_disc(NSIDE, v, np.radians(radius)), hp.vec2pix(NSIDE, *v)) for v in vectors]
    true = np.array([truth[disc].mean() for disc in discs])
    here = result.at(*hp.vec2ang(vectors, lonlat=True), radius)
    low, high = here.interval(0.9)
    return np.array([(low < true) & (true < high), abs(true - here.mean) < Z_90 * here.std, here.observed])


def beam_hits(result: galdens.Reconstruction, truth: NDArray, fwhm: float) -> NDArray:
    smooth, true = result.smoothed(fwhm), true_smoothed(truth, fwhm)
    inside = galdens.validate.coverage(smooth, true)
    return np.array([inside, abs(true - smooth.mean) < Z_90 * smooth.std, smooth.observed])


def covers(hits: list[NDArray]) -> list[str]:
    by_quantiles, by_std, seen = np.concatenate(hits, axis=1)
    return [pair(np.array([each[seen].mean(), each[~seen].mean()])) for each in (by_quantiles, by_std)]


def coverage(method: str = "posterior") -> None:
    """How often 90% intervals cover the truth, on the observed sky / in the mask."""
    header(method, *(f"{kind}, {way}" for kind in KINDS for way in ("interval", "±1.645 `std`")))
    for radius in (0, 1, 3, 10):
        hits = [[disc_hits(*run, radius, i) for i, run in enumerate(runs(kind, method))] for kind in KINDS]
        row(f"`at`, radius {radius}°", *covers(hits[0]), *covers(hits[1]))
    for fwhm in (1, 3, 10):
        hits = [[beam_hits(*run, fwhm) for run in runs(kind, method)] for kind in KINDS]
        row(f"`smoothed`, {fwhm}°", *covers(hits[0]), *covers(hits[1]))


def are_real(table: Table, truth: NDArray, fwhm: float) -> NDArray:
    """The definition in docs/guide/map.md, applied to the true sky."""
    smooth = true_smoothed(truth, fwhm)
    _, lows, highs = hp.hotspots(smooth)
    extrema = {
        "peak": highs[smooth[highs] > np.quantile(smooth, 5 / 6)],
        "void": lows[smooth[lows] < np.quantile(smooth, 1 / 6)],
    }
    vectors = {kind: np.array(hp.pix2vec(NSIDE, pixels)) for kind, pixels in extrema.items()}
    least = np.cos(np.radians(max(fwhm / 2, 1.5 * PIXEL)))
    found = hp.ang2vec(np.array(table["lon"]), np.array(table["lat"]), lonlat=True)
    return np.array(
        [np.max(v @ vectors[kind]) >= least for v, kind in zip(found, table["kind"], strict=True)]
    )


def structures(method: str = "posterior") -> None:
    """The mean stated probability / the fraction that is real (the number), in two ranges of probability."""
    ranges = {"near 0.7": (0.6, 0.8), "near 0.95": (0.9, 0.985)}
    header(method, "FWHM", *(f"{what} {name}" for name in ranges for what in ("all", "peaks", "voids")))
    for kind in KINDS:
        for fwhm in (1, 3, 5, 10):
            tables = [(find_structures(result, fwhm), truth) for result, truth in runs(kind, method)]
            real = np.concatenate([are_real(table, truth, fwhm) for table, truth in tables])
            stated = np.concatenate([table["probability"] for table, _ in tables])
            is_peak = np.concatenate([table["kind"] == "peak" for table, _ in tables])
            cells = []
            for low, high in ranges.values():
                for part in (True, is_peak, ~is_peak):
                    some = part & (low <= stated) & (stated <= high)
                    cells.append(f"{stated[some].mean():.2f} / {real[some].mean():.2f} ({some.sum()})")
            row(kind, f"{fwhm}°", *cells)


def unclustered() -> None:
    """The structures found in Poisson noise, in each of six skies."""
    results = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        survey, _ = observe(np.ones(12 * NSIDE**2), COUNTS[seed % len(COUNTS)], "galactic", rng, "uniform")
        with warnings.catch_warnings(action="ignore"):  # with no signal, the spectrum mixes slowly
            results.append(galdens.sample_posterior(survey, rng=seed))
    header("FWHM", "structures in each unclustered sky")
    for fwhm in (1, 3, 5, 10):
        row(f"{fwhm}°", ", ".join(str(len(find_structures(result, fwhm))) for result in results))


def other_methods() -> None:
    for method in ("wiener", "augment"):
        coverage(method)
        structures(method)


def speed() -> None:
    """The processor time of `at` for a million places, at nside 64 with 50 samples."""
    result = galdens.wiener_filter(glass_mock(NSIDE, 10, seed=1)[0], draws=50, rng=0)
    lon, lat = hp.vec2ang(np.random.default_rng(0).normal(size=(10**6, 3)), lonlat=True)
    header("radius", "seconds")
    for radius in (0, 1, 10):
        start = time.process_time()
        result.at(lon, lat, radius)
        row(f"{radius}°", f"{time.process_time() - start:.1f}")


if __name__ == "__main__":
    sections = {each.__name__: each for each in (coverage, structures, unclustered, other_methods, speed)}
    run_sections(__doc__, sections, ["coverage", "structures", "unclustered"])
