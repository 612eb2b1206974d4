"""The tables of docs/accuracy.md: python -m benchmarks.accuracy [SECTION]...

Every method runs at its defaults. Pairs of figures are "observed sky / mask".
"""

import os
from collections.abc import Iterable
from itertools import product
from pathlib import Path

import healpy as hp
import numpy as np
from numpy.typing import NDArray

import galdens
from benchmarks.mocks import FOOTPRINTS, glass_mock
from benchmarks.report import errors, header, pair, row, run_sections
from galdens.methods.registry import METHODS
from galdens.spectra import band_edges, band_powers
from galdens.sphere import low_pass
from galdens.validate import coverage, cross_validate, predictive_check, seam_ratio


def broad_bands(nside: int) -> NDArray:
    """About an octave each, from ℓ = 10 to 2·nside."""
    return band_edges(2 * nside, lmin=10, ratio=2)


def true_bands(result: galdens.Reconstruction, truth: NDArray) -> NDArray:
    return band_powers(hp.anafast(truth, lmax=2 * result.nside), broad_bands(result.nside))


def band_errors(result: galdens.Reconstruction, truth: NDArray) -> NDArray:
    """`result.cl` over the true sky's spectrum, less 1, in each broad band."""
    return band_powers(result.cl, broad_bands(result.nside)) / true_bands(result, truth) - 1


def worst(values: Iterable) -> str:
    return f"{max(np.ravel(values), key=abs):+.1%}"


def covered(result: galdens.Reconstruction, truth: NDArray, seen: NDArray) -> NDArray:
    inside = coverage(result, truth)
    return np.array([inside[seen].mean(), inside[~seen].mean()])


def methods() -> None:
    """The four methods on three mocks of a million galaxies at nside 64, under a Galactic mask."""
    header(
        "method", "error", "error at ℓ ≤ 128", "spectrum bias, worst band", "90% coverage", "held-out score"
    )
    for name, method in METHODS.items():
        pixel, smooth, bands, cover, scores = [], [], [], [], []
        for seed in (1, 2, 3):
            survey, truth = glass_mock(64, 1e6 / 49152, seed=seed)
            options = {"sparse": {}, "wiener": {"draws": 30, "rng": seed}}.get(name, {"rng": seed})
            result, seen = method(survey, **options), survey.observed
            pixel.append(errors(result.mean, truth, seen))
            smooth.append(errors(low_pass(result.mean, 128), low_pass(truth, 128), seen))
            bands.append(band_errors(result, truth))
            cover += [] if result.std is None else [covered(result, truth, seen)]
            scores += [cross_validate(survey, name, rng=seed).log_score] if seed == 1 else []
        coverages = pair(np.mean(cover, axis=0)) if cover else "no errors"
        means = [pair(np.mean(each, axis=0)) for each in (pixel, smooth)]
        row(name, *means, worst(np.mean(bands, axis=0)), coverages, f"{scores[0]:.4f}")


def paper() -> None:
    """M1 and M2 on three mocks a row, or two at nside 128."""
    header(
        "nside",
        "galaxies",
        "seam",
        "seam, γ = 1e-4",
        "M1 `cl`, worst",
        "M1 / M2 error, observed",
        "M2 error, mask",
    )
    for nside, galaxies in product((64, 128), (300_000, 1_000_000)):
        seams, bands, observed, masked = [], [], [], []
        for seed in range(11, 14 if nside == 64 else 13):
            survey, truth = glass_mock(nside, galaxies / (12 * nside**2), seed=seed)
            m1, m1_paper = (galdens.augment(survey, prior_weight=gamma, rng=seed) for gamma in (None, 1e-4))
            m2, seen = galdens.inpaint_sparse(survey), survey.observed
            seams.append([seam_ratio(each.draws, seen) for each in (m1, m1_paper)])
            bands += [band_errors(each, truth) for each in (m1, m1_paper)]
            both = [
                errors(low_pass(each.mean, 2 * nside), low_pass(truth, 2 * nside), seen) for each in (m1, m2)
            ]
            observed.append([each[0] for each in both])
            masked.append(both[1][1])
        ranges = [f"{min(column):.2f}-{max(column):.2f}" for column in np.transpose(seams)]
        row(
            nside,
            f"{galaxies:,}",
            *ranges,
            worst(bands),
            pair(np.mean(observed, axis=0)),
            f"{max(masked):.2f}",
        )


def posterior(nside: int, cases: Iterable[tuple[float, str, int]]) -> None:
    """A case is the galaxies a pixel, a footprint and a number of mocks."""
    names = (
        "90% coverage",
        "error",
        "Wiener's error",
        "`cl`, worst",
        "68% bands that cover",
        "R-hat",
        "transforms",
    )
    header("nside", "galaxies a pixel", "footprint", "mocks", *names)
    for number, (mean_count, mask, mocks) in enumerate(cases):
        figures, bands, hits, rhat, transforms = [], [], [], [], []
        for seed in range(1000 * nside + 10 * number, 1000 * nside + 10 * number + mocks):
            survey, truth = glass_mock(nside, mean_count, mask, seed=seed)
            result, seen = galdens.sample_posterior(survey, rng=seed), survey.observed
            both = [errors(each.mean, truth, seen) for each in (result, galdens.wiener_filter(survey))]
            figures.append([covered(result, truth, seen), *both])
            bands.append(band_errors(result, truth))
            low, high = result.cl_interval(edges=broad_bands(nside))
            true = true_bands(result, truth)
            hits += list((low < true) & (true < high))
            rhat.append(result.diagnostics["rhat"].max())
            transforms.append(result.diagnostics["transforms"])
        mixing = f"{sum(hits)} of {len(hits)}", f"{max(rhat):.3f}", f"{max(transforms):,}"
        row(nside, mean_count, mask, mocks, *map(pair, np.mean(figures, axis=0)), worst(bands), *mixing)


def posterior_64() -> None:
    mocks = {"galactic": 2, "quarter": 4, "smooth": 2}
    posterior(64, [(count, mask, mocks[mask]) for count, mask in product((2, 400), FOOTPRINTS)])


def posterior_128() -> None:
    cases = [(2, "galactic", 1), (400, "smooth", 1), (20, "quarter", 3), (400, "galactic", 1)]
    posterior(128, [*cases, (2, "smooth", 1), (2, "quarter", 3), (400, "quarter", 10)])


def band_coverage(nside: int, depths: Iterable[float], masks: Iterable[str], mocks: int) -> None:
    """The posterior's spectrum, band by band, over `mocks` mocks of each depth and footprint."""
    edges, offsets, hits = broad_bands(nside), [], []
    for seed, (mean_count, mask, _) in enumerate(product(depths, masks, range(mocks))):
        survey, truth = glass_mock(nside, mean_count, mask, seed=seed)
        result = galdens.sample_posterior(survey, rng=seed)
        (low, high), true = result.cl_interval(edges=edges), true_bands(result, truth)
        offsets.append(band_errors(result, truth))
        hits.append((low < true) & (true < high))
    header("ℓ", "mean error of `cl`", "its scatter", "68% bands that cover")
    for i, (offset, hit) in enumerate(zip(np.transpose(offsets), np.transpose(hits), strict=True)):
        row(
            f"{edges[i]}-{edges[i + 1] - 1}",
            f"{offset.mean():+.1%}",
            f"{offset.std():.1%}",
            f"{hit.mean():.0%}",
        )


def bands() -> None:
    band_coverage(32, (2, 8, 40, 400), FOOTPRINTS, 12)


def bands_128() -> None:
    band_coverage(128, (2, 20), ("galactic", "smooth"), 6)


def real() -> None:
    """Real galaxies. 2MRS is read from 2mrs.csv.gz in GALDENS_DATA, if it is there."""
    survey = galdens.load_survey("2mpz", nside=128)
    result = galdens.sample_posterior(survey, rng=0)
    found = result.diagnostics
    header("2MPZ at nside 128", "worst R-hat", "least effective samples", "transforms", "divergences")
    row(
        "posterior",
        found["rhat"].max(),
        round(found["ess"].min()),
        found["transforms"],
        found["divergences"].sum(),
    )
    print(f"\n{predictive_check(survey, result, rng=0).message}")

    surveys = {"2MPZ, nside 64": galdens.load_survey("2mpz", nside=64)}
    if (catalogue := Path(os.environ.get("GALDENS_DATA", "."), "2mrs.csv.gz")).exists():
        surveys["2MRS, nside 64"] = galdens.read_survey(catalogue, nside=64, latitude_cut=8)
    header("held-out score", *METHODS)
    for name, survey in surveys.items():
        row(name, *(f"{cross_validate(survey, method, rng=0).log_score:.4f}" for method in METHODS))


if __name__ == "__main__":
    sections = (methods, paper, posterior_64, posterior_128, bands, bands_128, real)
    run_sections(__doc__, {section.__name__: section for section in sections}, ["methods"])
