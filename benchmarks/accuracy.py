"""The tables of docs/accuracy.md: python -m benchmarks.accuracy [SECTION]...

Every method runs at its defaults. Pairs of figures are "observed sky / mask".
"""

import os
from collections.abc import Iterable
from itertools import product
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
from numpy.typing import NDArray
from scipy import stats

import galdens
from benchmarks.gravity import gravity_shells
from benchmarks.mocks import FOOTPRINTS, glass_mock, gravity_mock, observe
from benchmarks.report import errors, header, pair, row, run_sections
from galdens.methods.registry import METHODS
from galdens.spectra import band_edges, band_powers
from galdens.sphere import low_pass
from galdens.validate import calibration, coverage, cross_validate, predictive_check, seam_ratio


def broad_bands(nside: int) -> NDArray:
    """About an octave each, from ℓ = 10 to 2·nside."""
    return band_edges(2 * nside, lmin=10, ratio=2)


def true_bands(result: galdens.Reconstruction, truth: NDArray) -> NDArray:
    return band_powers(hp.anafast(truth, lmax=2 * result.nside), broad_bands(result.nside))


def band_errors(result: galdens.Reconstruction, truth: NDArray) -> NDArray:
    """`result.cl` over the realised C_ℓ of the truth, less 1, in each broad band."""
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
        "variance ratio",
        "the same, γ = 1e-4",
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
        "68% intervals that cover",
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
    posterior(64, [(count, mask, 2) for count, mask in product((3, 400), FOOTPRINTS)])


def spectrum_table(mocks: Iterable[tuple[galdens.Survey, NDArray]], **options: Any) -> None:
    """The posterior's spectrum, band by band, and its pixels' intervals."""
    offsets, pulls, hits, pixels = [], [], [], []
    for seed, (survey, truth) in enumerate(mocks):
        result, seen = galdens.sample_posterior(survey, rng=seed, **options), survey.observed
        edges, true = broad_bands(survey.nside), true_bands(result, truth)
        low, high = result.cl_interval(edges=edges)
        offsets.append(band_errors(result, truth))
        pulls.append(offsets[-1] * true / band_powers(result.cl_draws, edges).std(axis=0))
        hits.append((low < true) & (true < high))
        beyond = np.mean((truth > result.draws.max(axis=0))[~seen]) * (len(result.draws) + 1)
        pixels.append([*covered(result, truth, seen), *errors(result.mean, truth, seen), beyond])
    header("ℓ", "bias of `cl`", "worst pull", "68% intervals that cover")
    for i, (offset, pull, hit) in enumerate(zip(*map(np.transpose, (offsets, pulls, hits)), strict=True)):
        mean = f"{offset.mean():+.1%} ± {offset.std() / len(offset) ** 0.5:.1%}"
        row(f"{edges[i]}-{edges[i + 1] - 1}", mean, f"{max(pull, key=abs):+.1f}", f"{hit.mean():.0%}")
    figures = np.mean(pixels, axis=0)
    print(
        f"\n{len(hits)} mocks: {np.mean(hits):.0%} of all intervals cover; coverage {pair(figures[:2])}; "
        f"error {pair(figures[2:4])}; exceedance {figures[4]:.2f}"
    )


def gravity(law: str = "learnt") -> None:
    """Shells from 260 to 460 Mpc/h, with 3, 10 or 30 galaxies a pixel. The model was chosen on others."""
    skies, rng = np.vstack([gravity_shells(64, seed, 260) for seed in (8, 9, 10)]), np.random.default_rng(0)
    print(f"\nThe skewness of δ is {min(stats.skew(skies, 1)):.1f} to {max(stats.skew(skies, 1)):.1f}.")
    spectrum_table(
        (observe(sky, (3, 10, 30)[i % 3], "galactic", rng, "gravity") for i, sky in enumerate(skies)), law=law
    )


def gravity_gamma() -> None:
    gravity("gamma")


def gravity_near() -> None:
    """The same from 110 to 310 Mpc/h, where single clusters dominate the small scales."""
    spectrum_table(gravity_mock((3, 10, 30)[seed % 3], seed=seed) for seed in range(8, 24))


def bands_128() -> None:
    cases = enumerate(product((3, 20), ("galactic", "smooth"), range(6)))
    spectrum_table(glass_mock(128, mean_count, mask, seed=seed) for seed, (mean_count, mask, _) in cases)


def tails() -> None:
    """Hidden counts of 2MASS, half of them in five runs, under each one-point distribution."""
    survey = galdens.load_survey("2mass")
    header(
        "`law=`",
        "below 1%",
        "above 99%",
        "above 99.9%",
        "predictive check: p",
        "its misfit",
        "held-out score",
    )
    for law in ("learnt", "gamma"):
        found = calibration(survey, repeats=5, law=law, rng=1)
        check = predictive_check(survey, galdens.sample_posterior(survey, law=law, rng=0), rng=0)
        shares = (f"{found.share(*limits):.2%}" for limits in ((0, 0.01), (0.99, 1), (0.999, 1)))
        score = cross_validate(survey, "posterior", law=law, rng=0).log_score
        row(law, *shares, f"{check.p_value:.2f}", f"{check.misfit:.1%}", f"{score:.4f}")


def priors() -> None:
    """What other priors do to the result on 2MASS. Another seed shows the Monte Carlo noise."""
    survey, default = galdens.load_survey("2mass"), galdens.Priors()
    base, edges = galdens.sample_posterior(survey, rng=0), [2, *broad_bands(64)]
    changes = {
        "another seed": {},
        "power 20 times higher, slope -2": {"log_power": (default.log_power[0] + 3, 2.5), "slope": (-2, 1)},
        "curvature 0.3": {"curvature": 0.3},
        "curvature 2": {"curvature": 2},
        "v 10 times lower, `skew` 0.5 ± 0.2, `tail` -3 ± 1": {
            "log_variance": (-4.6, 2.5),
            "skew": (0.5, 0.2),
            "tail": (-3, 1),
        },
    }
    header(
        "change",
        "`cl` at ℓ = 2-9, in errors",
        "worst band above, in errors",
        "rms change of the mean, in errors",
    )
    for seed, (name, each) in enumerate(changes.items(), 1):
        result = galdens.sample_posterior(survey, priors=each, rng=seed)
        shift = band_powers(result.cl - base.cl, edges) / band_powers(base.cl_draws, edges).std(axis=0)
        moved = np.sqrt(np.mean(((result.mean - base.mean) / base.std) ** 2))
        row(name, f"{shift[0]:+.2f}", f"{max(shift[1:], key=abs):+.2f}", f"{moved:.2f}")


def real() -> None:
    """Real galaxies. 2MRS is read from 2mrs.csv.gz in GALDENS_DATA, if it is there."""
    surveys = {name: galdens.load_survey(name, 64) for name in ("2mass", "2mpz")}
    if (catalogue := Path(os.environ.get("GALDENS_DATA", "."), "2mrs.csv.gz")).exists():
        surveys["2MRS"] = galdens.read_survey(catalogue, nside=64, latitude_cut=8)
    header("held-out score", *METHODS)
    for name, survey in surveys.items():
        row(name, *(f"{cross_validate(survey, method, rng=0).log_score:.4f}" for method in METHODS))


if __name__ == "__main__":
    sections = (
        methods,
        paper,
        posterior_64,
        bands_128,
        gravity,
        gravity_gamma,
        gravity_near,
        tails,
        priors,
        real,
    )
    run_sections(__doc__, {section.__name__: section for section in sections}, ["methods"])
