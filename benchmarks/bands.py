"""The bandpowers' accuracy, for docs/bands.md: python -m benchmarks.bands [SECTION]..."""

import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import healpy as hp
import numpy as np
from numpy.typing import NDArray

import galdens
from benchmarks import namaster_peer
from benchmarks.gravity import gravity_shells
from benchmarks.mocks import glass_mock, gravity_mock, lensing_mock, observe
from benchmarks.report import header, row, run_sections
from galdens import Bands, SkyMap, Survey, measure_bands
from galdens.io.named import dust_map
from galdens.simulate import galactic_mask, mock_survey
from galdens.theory import theory_cl

EDGES = [2, 6, 10, 14, 20, 28, 39, 51, 65]  # for the mocks, at nside 32
PLANCK_EDGES = [10, 20, 40, 60, 80, 100, 129]
WEAK, STRONG = 0.2, 5.5  # the mocks' power, over that of 2MASS
FIT_COLUMNS = "scatter / error", "bias / error", "68% coverage", "χ² a band"


def fit_amplitude(mean: NDArray, covariance: NDArray, expected: NDArray) -> tuple[float, float, float]:
    """The amplitude of `expected`, its error, and χ² a band at an amplitude of 1."""
    weights = np.linalg.solve(covariance, expected)
    information = weights @ expected
    return weights @ mean / information, information**-0.5, chi2(mean - expected, covariance) / len(mean)


def chi2(residual: NDArray, covariance: NDArray) -> float:
    """rᵀ V⁻¹ r."""
    return float(residual @ np.linalg.solve(covariance, residual))


def detection(bands: Bands) -> str:
    """The root of χ² against no signal."""
    return f"{chi2(bands.mean, bands.covariance) ** 0.5:.1f}"


def planck() -> None:
    """Real galaxies with Planck's maps, in units of 1e-7. CatWISE has its template and a dipole removed."""

    def cells(mean: NDArray, covariance: NDArray) -> list[str]:
        errors = np.sqrt(np.diag(covariance))
        bands = [f"{1e7 * value:.2f} ± {1e7 * error:.2f}" for value, error in zip(mean, errors, strict=True)]
        return [*bands, f"{chi2(mean, covariance) ** 0.5:.1f}"]

    kappa = galdens.load_map("planck-lensing")
    count = len(PLANCK_EDGES) - 1
    header("", *(f"{low}-{high - 1}" for low, high in pairwise(PLANCK_EDGES)), "√χ²")
    for name, dipole in (("catwise", True), ("2mass", False)):
        survey = galdens.load_survey(name)
        cross = measure_bands([survey, kappa], edges=PLANCK_EDGES, dipole=dipole, rng=0).of(0, 1)
        row(f"{survey.name} × κ", *cells(cross.mean, cross.covariance))
        if namaster_peer.nmt:
            mean, covariance = namaster_peer.joint_band_powers(survey, kappa, PLANCK_EDGES, dipole=dipole)
            row("by NaMaster", *cells(mean[count:], covariance[count:, count:]))
    isw = measure_bands([survey, galdens.load_map("planck-temperature")], edges=PLANCK_EDGES, rng=0).of(0, 1)
    print(f"\n2MASS × SMICA: χ² = {chi2(isw.mean, isw.covariance):.1f} for {count} bands")


def rebinned(survey: Survey, frame: str) -> Survey:
    """The survey at nside 64 in this frame, from galaxies that are put at random places in their pixels."""
    rng = np.random.default_rng(0)
    fine = 2**28
    pixels = hp.ring2nest(survey.nside, np.repeat(np.arange(survey.counts.size), survey.counts))
    inside = (fine // survey.nside) ** 2
    angles = hp.pix2ang(fine, pixels * inside + rng.integers(inside, size=pixels.size), True, lonlat=True)
    names = ("GLON", "GLAT") if survey.frame == "galactic" else ("RA", "DEC")
    templates = {"templates": survey.templates, "template_frame": survey.frame} if survey.templates else {}
    catalogue = dict(zip(names, angles, strict=True))
    return galdens.read_survey(catalogue, survey.completeness, 64, frame, survey.frame, **templates)


def frames() -> None:
    """The detection of κ, as √χ², with the same galaxies binned in each frame. κ is Galactic."""
    kappa = galdens.load_map("planck-lensing")
    names = ("galactic", "equatorial", "ecliptic")
    header("", *names)
    for survey, dipole in ((galdens.load_survey("catwise"), True), (galdens.load_survey("2mpz", 512), False)):
        cells = []
        for frame in names:
            bands = measure_bands([rebinned(survey, frame), kappa], edges=PLANCK_EDGES, dipole=dipole, rng=0)
            cells.append(detection(bands.of(0, 1)))
        row(survey.name, *cells)


def _fit_cells(found: list[tuple[NDArray, NDArray, NDArray]], true: NDArray) -> list[str]:
    """How the amplitudes of many mocks' (mean, covariance, windows) compare with their errors."""
    fits = [fit_amplitude(mean, covariance, windows @ true) for mean, covariance, windows in found]
    value, error, misfit = np.transpose(fits)
    return [
        f"{value.std(ddof=1) / error.mean():.2f}",
        f"{np.mean(value - 1) / error.mean():+.2f}",
        f"{np.mean(abs(value - 1) < error):.0%}",
        f"{misfit.mean():.2f}",
    ]


def calibration(mocks: int = 200) -> None:
    """Correlated GLASS mocks of galaxies and κ at nside 32, with 80 galaxies a pixel."""
    header("power", "κ", "spectrum", *FIT_COLUMNS, "the same, jointly")
    for case, (power, gaussian) in enumerate([(WEAK, False), (STRONG, False), (STRONG, True)], 1):
        found, peers, spectra = [], [], []
        for seed in range(10_000 * case, 10_000 * case + mocks):
            survey, kappa, truth = lensing_mock(32, 80, seed=seed, power=power, gaussian=gaussian)
            found.append(measure_bands([survey, kappa], edges=EDGES, rng=seed, workers=1))
            spectra.append([hp.anafast(truth[0], each, iter=0) for each in truth])
            if namaster_peer.nmt:
                peers.append(
                    namaster_peer.band_powers(survey, EDGES, power * theory_cl("2mass-xsc", 95, nside=32))
                )
        true = np.mean(spectra, axis=0)

        joint = []
        for bands in found:
            expected = np.concatenate([bands.of(0, k).windows @ true[k] for k in (0, 1)])
            joint.append(chi2(bands.mean - expected, bands.covariance) / len(expected))
        kind = "Gaussian" if gaussian else "log-normal"
        for k, name in enumerate(("galaxies", "cross")):
            parts = [bands.of(0, k) for bands in found]
            cells = _fit_cells([(part.mean, part.covariance, part.windows) for part in parts], true[k])
            row(power, kind, name, *cells, f"{np.mean(joint):.2f}")
        if peers:
            row(power, kind, "galaxies, by NaMaster", *_fit_cells(peers, true[0]), "")


def gravity(mocks: int = 32) -> None:
    """Particle-mesh shells at nside 32, with 80 galaxies a pixel. Eight observers share each universe."""
    header("distance, Mpc/h", "route", *FIT_COLUMNS)
    for shell, distance in ((0, "110-160"), (3, "260-310")):
        surveys, found, spectra = [], [], []
        for seed in range(mocks):
            density = hp.ud_grade(gravity_shells(64, seed)[shell], 32)
            survey, truth = observe(density, 80, "galactic", np.random.default_rng(seed), "gravity")
            bands = measure_bands(survey, edges=EDGES, rng=seed, workers=1)
            spectra.append(hp.anafast(truth, iter=0))
            surveys.append(survey)
            found.append((bands.mean, bands.covariance, bands.windows))
        true = np.mean(spectra, axis=0)
        row(distance, "galdens", *_fit_cells(found, true))
        if namaster_peer.nmt:
            peers = [namaster_peer.band_powers(survey, EDGES, true) for survey in surveys]
            row(distance, "NaMaster", *_fit_cells(peers, true))


def nulls(mocks: int = 100) -> None:
    """GLASS mocks at nside 32, with the κ of another mock. Dust dims the galaxies and adds to that κ."""
    dust = np.minimum(dust_map(32, "galactic"), 1)
    found: dict[str, list[Bands]] = {}
    for seed in range(mocks):
        survey = lensing_mock(32, 80, seed=seed)[0]
        kappa = lensing_mock(32, 80, seed=mocks + seed)[1]
        dimmed = replace(
            survey, counts=np.random.default_rng(seed).binomial(survey.counts, np.exp(-1.5 * dust))
        )
        dusty = replace(kappa, values=kappa.values + 0.1 * dust)
        cases = {
            "an independent map": [survey, kappa],
            "shared dust, with its template": [replace(dimmed, templates={"dust": dust}), dusty],
        }
        if seed < mocks // 10:
            cases["shared dust, with no template"] = [dimmed, dusty]
        for name, tracers in cases.items():
            with warnings.catch_warnings(action="ignore", category=galdens.DataWarning):  # of the dust
                found.setdefault(name, []).append(
                    measure_bands(tracers, edges=EDGES, rng=seed, workers=1).of(0, 1)
                )
    header("", "mocks", "χ² a band", "the mean pull of a band")
    for name, crosses in found.items():
        misfits = [chi2(each.mean, each.covariance) / len(each.mean) for each in crosses]
        pulls = [np.mean(each.mean / each.std) for each in crosses]
        cells = [f"{np.mean(each):.2f} ± {np.std(each) / len(each) ** 0.5:.2f}" for each in (misfits, pulls)]
        row(name, len(crosses), *cells)


def _compared_surveys() -> Iterator[tuple[str, Survey]]:
    yield "log-normal, 3 galaxies a pixel", glass_mock(64, 3, seed=0)[0]
    yield "log-normal, 100 a pixel, uneven depth", glass_mock(64, 100, "smooth", seed=1)[0]
    yield "particle-mesh, 3 a pixel", gravity_mock(3, seed=3)[0]
    yield "particle-mesh, 30 a pixel, the nearest shell", gravity_mock(30, seed=0)[0]
    yield "2MASS", galdens.load_survey("2mass")
    yield "CatWISE, with its template", galdens.load_survey("catwise")


def posterior() -> None:
    """`measure_bands` against `result.bands` at nside 64, with one seed, and against itself with another."""
    header("", "the largest shift, in errors", "ratio of the errors", "that ratio between two seeds")
    for name, survey in _compared_surveys():
        slow = galdens.sample_posterior(survey, rng=0, workers=1).bands
        quick, again = (measure_bands(survey, rng=seed, workers=1) for seed in (0, 1))
        ratios = [
            f"{each.min():.2f}-{each.max():.2f}" for each in (quick.std / slow.std, again.std / quick.std)
        ]
        row(name, f"{np.abs((quick.mean - slow.mean) / slow.std).max():.2f}", *ratios)


def bump(mocks: int = 20) -> None:
    """Pairs of log-normal mocks from one seed, with and without 30% more power at ℓ = 20-27."""
    plain = theory_cl("2mass-xsc", 95, nside=32)
    bumped = plain.copy()
    bumped[20:28] *= 1.3
    changes = []
    for seed in range(mocks):
        surveys = (mock_survey(32, cl=cl, rng=seed).survey for cl in (plain, bumped))
        without, bands = (measure_bands(each, edges=EDGES, mocks=1, rng=seed) for each in surveys)
        changes.append((bands.mean - without.mean) / (bands.windows @ plain))
    expected = bands.windows @ bumped / (bands.windows @ plain) - 1
    header("ℓ", "change", "the windows say")
    for i, change in enumerate(np.transpose(changes)):
        measured = f"{change.mean():+.1%} ± {change.std() / mocks**0.5:.1%}"
        row(f"{EDGES[i]}-{EDGES[i + 1] - 1}", measured, f"{expected[i]:+.1%}")


def likelihood(mocks: int = 50) -> None:
    """Gaussian mocks of pyccl's spectra, fitted from their SACC files alone. κ is finer, and has a beam."""
    import pyccl as ccl
    import sacc

    cosmology = ccl.CosmologyVanillaLCDM(transfer_function="bbks")
    lensing = ccl.CMBLensingTracer(cosmology, z_source=1100)

    def counts_tracer(z: NDArray, dndz: NDArray) -> object:
        return ccl.NumberCountsTracer(cosmology, has_rsd=False, dndz=(z, dndz), bias=(z, np.full_like(z, 2)))

    z = np.linspace(0.01, 3, 300)
    dndz = z**2 * np.exp(-z / 0.5)
    galaxies = counts_tracer(z, dndz)
    pairs = (galaxies, galaxies), (lensing, lensing), (galaxies, lensing)
    gg, kk, gk = (ccl.angular_cl(cosmology, *pair, np.arange(256) + 1e-3) for pair in pairs)

    fits = []
    for seed in range(mocks):
        rng = np.random.default_rng(seed)
        common, own = (hp.map2alm(rng.normal(size=12 * 128**2), 255, iter=0) for _ in range(2))
        area = hp.nside2pixarea(128)  # the spectrum of that white noise
        delta = hp.ud_grade(hp.alm2map(hp.almxfl(common, np.sqrt(gg / area)), 256), 32)
        alm = hp.almxfl(common, gk / np.sqrt(gg * area)) + hp.almxfl(own, np.sqrt((kk - gk**2 / gg) / area))
        values = hp.alm2map(hp.Rotator(coord="GC").rotate_alm(alm), 128, fwhm=np.radians(1))
        kappa = SkyMap(
            values, None, "equatorial", "cmb_convergence", beam=60, pixel_window=False, name="kappa"
        )
        survey = Survey(rng.poisson(1e4 * (1 + delta)), galactic_mask(32), "galactic")
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "bands.sacc")
            measure_bands([survey, kappa], edges=EDGES, rng=seed, workers=1).write_sacc(path, [(z, dndz)])
            data = sacc.Sacc.load(str(path))
        rows = data.indices("cmbGalaxy_convergenceDensity_cl", ("kappa", "galaxies_0"))
        window = data.get_bandpower_windows(rows)
        tracer = counts_tracer(data.tracers["galaxies_0"].z, data.tracers["galaxies_0"].nz)
        expected = ccl.angular_cl(cosmology, tracer, lensing, window.values + 1e-3) @ window.weight
        fits.append(fit_amplitude(data.mean[rows], data.covariance.dense[np.ix_(rows, rows)], expected))
    value, error, misfit = np.transpose(fits)
    header("mean amplitude", "scatter", "stated error", "χ² a band")
    row(f"{value.mean():.3f} ± {value.std() / mocks**0.5:.3f}", value.std(), error.mean(), misfit.mean())


if __name__ == "__main__":
    every = planck, frames, calibration, gravity, nulls, posterior, bump, likelihood
    sections = {section.__name__: section for section in every}
    run_sections(__doc__, sections, list(sections))
