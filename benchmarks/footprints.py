"""Bandpowers on hard footprints, for docs/footprints.md: python -m benchmarks.footprints [SECTION]..."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import healpy as hp
import numpy as np
import pandas as pd

import galdens
from benchmarks.closure import mean_and_error
from benchmarks.report import header, row, run_sections
from benchmarks.skies import Sky, footprint, points
from galdens.course.mock_release import gaussian_sky
from galdens.spectra import band_powers
from galdens.theory import pixel_window

EDGES = [2, 16, 28, 40, 52, 65]


@contextmanager
def caught() -> Iterator[list[str]]:
    """Yield a list that holds the block's warnings, once it has ended."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        yield messages
    messages += [str(each.message) for each in found]


def amplitude(seeds: int = 40) -> None:
    """The amplitude through patchy footprints, from points and from pixels, with the true covariance."""
    sky = Sky(256, 0.7)
    header("footprint", "from", "amplitude", "one sky's error", "last band", "warns of partly covered pixels")
    for name in ("tiles", "holes", "LoTSS"):
        mask = footprint(name, 512)
        found: dict[str, list] = {"points, masks": [], "points, randoms": [], "nside 32": []}
        sizes = []
        for seed in range(seeds):
            rng = np.random.default_rng(seed)
            galaxies = points(sky.density(rng), 4e5, rng, mask)
            with caught() as messages:
                catalogue = galdens.read_catalogue(galaxies, mask, mask_ordering="ring")
                with_randoms = galdens.read_catalogue(galaxies, randoms=points(np.ones(12), 2e6, rng, mask))
                for fits, tracer in zip(
                    found.values(), (catalogue, with_randoms, catalogue.binned(32)), strict=True
                ):
                    bands = galdens.measure_bands(tracer, edges=EDGES, theory=sky.cl, mocks=0, workers=1)
                    fits.append([bands.fit(sky.cl).amplitude, bands.fit(sky.cl, lmin=52).amplitude])
            sizes += [int(size) for each in messages for size in re.findall(r"partly.*?(\d+)%", each)]
        for source, fits in found.items():
            whole, last = np.transpose(fits)
            warned = f"{len(sizes)} of {seeds}, by {np.mean(sizes or 0):.0f}%" if "nside" in source else ""
            row(name, source, mean_and_error(whole), float(whole.std(ddof=1)), mean_and_error(last), warned)


def _null_cases(rng: np.random.Generator) -> dict[str, list[dict]]:
    """The keywords of one or two samples with no clustering, and about ten targets a pixel of nside 32."""
    uniform = np.ones(12 * 64**2)
    third = hp.pix2ang(64, np.arange(uniform.size), lonlat=True)[0] < 120

    def galaxies() -> pd.DataFrame:
        return points(uniform, 123_000, rng)

    weighted = galaxies()
    weighted["w"] = 1 + rng.poisson(np.where(weighted.RA < 120, 2, 0.2))
    weighted = weighted[rng.random(len(weighted)) < 1 / weighted.w]
    thin = points(np.where(third, 0.2, 1), 1.2e6, rng)
    thin["WEIGHT"] = np.where(third[hp.ang2pix(64, thin.RA, thin.DEC, lonlat=True)], 5.0, 1.0)
    shared = points(uniform, 600_000, rng)
    masks = [np.arange(12288) >= first for first in (3000, 3001)]
    pool = galaxies()
    return {
        "uneven weights": [{"source": weighted, "weights": "w"}],
        "uneven randoms": [{"source": galaxies(), "randoms": thin}],
        "shared randoms, different masks": [
            {"source": galaxies(), "randoms": shared, "mask": mask} for mask in masks
        ],
        "shared galaxies": [{"source": pd.concat([galaxies(), pool])}, {"source": pool}],
    }


def small_footprint(seeds: int = 240) -> None:
    """The first row of `amplitude` for LoTSS, whose skies scatter too much for forty to tell."""
    sky = Sky(256, 0.7)
    mask = footprint("LoTSS", 512)
    amplitudes = []
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        with caught():
            catalogue = galdens.read_catalogue(
                points(sky.density(rng), 4e5, rng, mask), mask, mask_ordering="ring"
            )
            bands = galdens.measure_bands(catalogue, edges=EDGES, theory=sky.cl, mocks=0, workers=1)
        amplitudes.append(bands.fit(sky.cl).amplitude)
    print(f"\nLoTSS, {seeds} skies: {mean_and_error(amplitudes)}")


def nulls(seeds: int = 30) -> None:
    """Skies with no clustering. The spectrum is the cross-spectrum, where there are two samples."""
    pulls: dict[tuple[str, str], list] = {}
    warned: dict[tuple[str, str], int] = {}
    for seed in range(seeds):
        for name, samples in _null_cases(np.random.default_rng(seed)).items():
            with caught():
                catalogues = [galdens.read_catalogue(**each) for each in samples]
                surveys = [galdens.read_survey(nside=32, **each) for each in samples]
            for source, tracers in (("points", catalogues), ("nside 32", surveys)):
                with caught() as messages:
                    bands = galdens.measure_bands(tracers, edges=[1, 4, *EDGES[1:]], mocks=0, workers=1)
                part = bands.of(0, len(tracers) - 1)
                pulls.setdefault((name, source), []).append(part.mean / part.std)
                warned[name, source] = warned.get((name, source), 0) + bool(messages)
    header("case", "from", "mean pull of a band", "of the worst band", "their scatter", "warns")
    for key, values in pulls.items():
        bands = np.transpose(values)
        worst = bands[np.abs(bands.mean(axis=1)).argmax()]
        row(*key, mean_and_error(bands.mean(axis=0)), mean_and_error(worst), float(bands.std()), warned[key])


def coverage(seeds: int = 100) -> None:
    """The amplitude's 68% interval where few modes or few peaks decide it, with and without a theory."""
    header("sky", "covariance", "mean pull", "68% covers", "χ² a band", "warns")
    for name, sigma in (("two discs", 0.8), ("stripe", 0.8), ("wide", 1.4)):
        sky = Sky(64, sigma)
        mask = footprint(name, 64)
        found: dict[str, list] = {"theory=": [], "fitted": []}
        for seed in range(seeds):
            rng = np.random.default_rng(seed)
            with caught():
                catalogue = galdens.read_catalogue(points(sky.density(rng) * mask, 3e5, rng), mask)
            for rows, theory in zip(found.values(), (sky.cl, None), strict=True):
                with caught() as messages:
                    bands = galdens.measure_bands(
                        catalogue, edges=EDGES, theory=theory, mocks=200, rng=seed, workers=1
                    )
                fit = bands.fit(sky.cl)
                pull = (fit.amplitude - 1) / fit.error
                rows.append([pull, (fit.chi2 + pull**2) / 5, any("own scatter" in each for each in messages)])
        for source, rows in found.items():
            pulls, chi2, warns = np.transpose(rows)
            covers = mean_and_error(np.abs(pulls) <= 1)
            row(
                f"{name}, σ = {sigma}",
                source,
                mean_and_error(pulls),
                covers,
                chi2.mean(),
                f"{warns.mean():.0%}",
            )


def lowest(seeds: int = 100) -> None:
    """The lowest band's error on a Gaussian full sky at nside 16, over the exact one."""
    header("spectrum", "covariance", "mean error / exact", "rms error / exact")
    ell = np.arange(48)
    spectra = {
        "1 / (ℓ + 3)": 1e-3 / (ell + 3),
        "(ℓ + 5)^-1.5, from ℓ = 2 to 32": 1e-3 * (ell + 5.0) ** -1.5 * (ell >= 2) * (ell <= 32),
        "ℓ^-1.5, from ℓ = 2": 3e-3 * np.maximum(ell, 1) ** -1.5 * (ell >= 2),
        "2MASS's, over 10": galdens.theory.theory_cl("2mass-xsc", 47) / 10,
    }
    for name, cl in spectra.items():
        total = cl + hp.nside2pixarea(16) / 1e4
        exact = np.sqrt(2 * band_powers(total**2, [2, 6])[0] / (36 - 4))
        for source, theory, count in (
            ("theory=", cl / pixel_window(16, 47) ** 2, seeds // 10),
            ("fitted", None, seeds),
        ):
            ratios = []
            for seed in range(count):
                rng = np.random.default_rng(seed)
                counts = rng.poisson(1e4 * (1 + gaussian_sky(cl, 16, rng)).clip(0))
                with caught():
                    survey = galdens.Survey(counts, np.ones(3072))
                    ratios.append(
                        galdens.measure_bands(survey, theory=theory, rng=seed, workers=1).std[0] / exact
                    )
            row(name, source, mean_and_error(ratios), float(np.sqrt(np.mean(np.square(ratios)))))


def jackknife(seeds: int = 150, with_errors: int = 15) -> None:
    """The rms error of each band and of the amplitude, in some skies, over their scatter between many."""
    header("footprint", "covariance", *(f"ℓ from {low}" for low in EDGES[:-1]), "amplitude")
    sky = Sky(128, 0.6)
    for name in ("wide", "LoTSS"):
        mask = footprint(name, 128)
        choices = {
            "jackknife=64": {"jackknife": 64},
            "jackknife=24": {"jackknife": 24},
            "mocks=0": {"mocks": 0},
        }
        errors: dict[str, list] = {label: [] for label in choices}
        values = []
        for seed in range(seeds):
            rng = np.random.default_rng(seed)
            with caught():
                catalogue = galdens.read_catalogue(points(sky.density(rng) * mask, 3e5, rng), mask)
                for label in choices if seed < with_errors else ["mocks=0"]:
                    bands = galdens.measure_bands(catalogue, edges=EDGES, workers=1, **choices[label])
                    errors[label].append([*bands.std, bands.fit(sky.cl).error])
            values.append([*bands.mean, bands.fit(sky.cl).amplitude])
        for label, runs in errors.items():
            row(name, label, *np.sqrt(np.mean(np.square(runs), axis=0)) / np.std(values, axis=0, ddof=1))


if __name__ == "__main__":
    sections = {
        each.__name__: each for each in (amplitude, small_footprint, nulls, coverage, lowest, jackknife)
    }
    run_sections(__doc__, sections, list(sections))
