"""The templates' tables in docs/contamination.md: python -m benchmarks.contamination [SECTION]...

The GLASS mocks are at nside 32, with 80 galaxies a pixel and a tenth of the power of 2MASS.
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace

import healpy as hp
import numpy as np
from numpy.typing import NDArray

import galdens
from benchmarks import namaster_peer
from benchmarks.cases import sdss
from benchmarks.mocks import glass_mock, gravity_mock
from benchmarks.report import header, row, run_sections
from galdens.frames import to_angles, to_vectors
from galdens.spectra import band_powers, map_spectrum
from galdens.sphere import Sphere, angles
from galdens.theory import theory_cl
from galdens.validate import coverage, trends, usual_templates

NSIDE, POWER, SLOPE = 32, 0.1, -1.5
MAPS = usual_templates(NSIDE, "galactic")


def useless(count: int, seed: int) -> dict[str, NDArray]:
    """Smooth random maps, which have the scales that a sky's largest structures have."""
    rng, cl = np.random.default_rng([seed, 1]), (np.arange(2 * NSIDE + 1) + 3.0) ** -4
    return {f"useless {i}": Sphere(NSIDE).random_field(cl, rng) for i in range(count)}


def contaminated(
    seed: int, log_selection: NDArray | float, templates: dict
) -> tuple[galdens.Survey, NDArray]:
    survey, truth = glass_mock(NSIDE, 80, seed=seed, power=POWER)
    rate = 80 * survey.completeness * (1 + truth) * np.exp(log_selection)
    return replace(survey, counts=np.random.default_rng([seed, 2]).poisson(rate), templates=templates), truth


def ratio(found: list, true: list) -> str:
    """The mean power found over the truth's, with its standard error."""
    misses = (np.array(found) - true) / np.mean(true)
    return f"{1 + misses.mean():.2f} ± {misses.std() / len(misses) ** 0.5:.2f}"


def _case(name: str, mocks: int, log_selection: NDArray, templates: Callable[[int], dict]) -> None:
    found, true, cover, misses, ess, warned, seconds = [], [], [], [], [], 0, 0.0
    for seed in range(mocks):
        survey, truth = contaminated(seed, log_selection, templates(seed))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            start = time.process_time()
            result = galdens.sample_posterior(survey, rng=seed, workers=1)
        seconds, warned = seconds + time.process_time() - start, warned + bool(caught)
        found.append(band_powers(result.cl, [2, 10]))
        true.append(band_powers(map_spectrum(truth), [2, 10]))
        cover.append(coverage(result, truth)[survey.observed].mean())
        if (beta := result.coefficients.get("dust")) is not None:
            misses.append((beta.mean() - SLOPE) / beta.std())
            ess.append(result.diagnostics["terms_ess"].min())
    linear = misses and np.array_equal(log_selection, SLOPE * MAPS["dust"])
    beta_cell = f"{np.mean(misses):+.2f} ± {np.std(misses):.2f}" if linear else ""
    row(
        name,
        mocks,
        ratio(found, true),
        float(np.mean(cover)),
        beta_cell,
        round(min(ess)) if ess else "",
        warned,
        f"{seconds / mocks:.1f}",
    )


def dusty() -> None:
    """Mocks dimmed by exp(-1.5 E(B-V)), and by responses that are not a single slope."""
    names = "power at ℓ = 2-9", "90% coverage", "β's pulls", "least effective samples of a β"
    header("dimming; templates", "mocks", *names, "runs that warn", "seconds")
    dust = MAPS["dust"]
    _case("linear; none", 2, SLOPE * dust, lambda _: {})
    _case("linear; dust", 20, SLOPE * dust, lambda _: {"dust": dust})
    _case("linear; dust and 30 useless", 20, SLOPE * dust, lambda seed: {"dust": dust} | useless(30, seed))
    _case("-1.2 √E(B-V); dust", 6, -1.2 * np.sqrt(dust), lambda _: {"dust": dust})
    mixed = -dust * (1 + MAPS["declination"] / 120) - 0.1 * (MAPS["ecliptic_latitude"] / 60) ** 2
    _case("non-linear in three maps; the four usual ones", 6, mixed, lambda _: MAPS)


def clean(mocks: int = 24) -> None:
    """What 30 useless templates cost a clean sky at ℓ = 2-5."""
    edges, guess = [2, 6, 10, 20, 40, 65], POWER * theory_cl("2mass-xsc", 3 * NSIDE - 1, nside=NSIDE)
    found: dict[str, list] = {}
    true = []
    for seed in range(100, 100 + mocks):
        survey, truth = contaminated(seed, 0, useless(30, seed))
        result, spectrum = (
            galdens.sample_posterior(survey, edges=edges, rng=seed, workers=1),
            map_spectrum(truth, 3 * NSIDE - 1),
        )
        true.append(band_powers(spectrum, edges)[0])
        routes = {"`result.cl`": band_powers(result.cl, edges)[0]}
        routes["`result.bands`, through its windows"] = (
            result.bands.mean[0] / (result.bands.windows @ guess)[0] * band_powers(guess, edges)[0]
        )
        for name, corrected in (("uncorrected", False), ("corrected with the true spectrum", True)):
            if namaster_peer.nmt:
                mean, _, windows = namaster_peer.band_powers(survey, edges, guess, corrected=corrected)
                routes[f"NaMaster, {name}"] = mean[0] / (windows @ guess)[0] * band_powers(guess, edges)[0]
        for name, value in routes.items():
            found.setdefault(name, []).append(value)
    header(f"{mocks} clean mocks, 30 templates", "power at ℓ = 2-5")
    for name, values in found.items():
        row(name, ratio(values, true))


def dipole(mocks: int = 50) -> None:
    """A dipole of 0.06, in a random direction."""
    theta, phi = np.degrees(angles(NSIDE))
    levels, inside = [], []
    for seed in range(200, 200 + mocks):
        true = np.random.default_rng(seed).normal(size=3)
        true *= 0.06 / np.linalg.norm(true)
        survey, _ = contaminated(seed, to_vectors(phi, 90 - theta) @ true, {})
        found = galdens.sample_posterior(survey, dipole=True, rng=seed, workers=1).dipole
        levels.append(found.level(*to_angles(true)))
        inside.append(abs(found.amplitude - 0.06) < found.error)
    header("mocks", "68% circles that cover the direction", "95% circles", "amplitudes within one error")
    row(mocks, *(f"{np.mean(hit):.0%}" for hit in (np.less(levels, 0.68), np.less(levels, 0.95), inside)))


def catwise() -> None:
    result = galdens.sample_posterior(galdens.load_survey("catwise"), dipole=True, rng=0, workers=1)
    slope = result.coefficients["ecliptic_latitude"]
    print(
        f"\nCatWISE: {result.dipole}; C_2 = {result.cl[2]:.2g}; slope {slope.mean():.2g} ± {slope.std():.1g}"
    )


def alarms() -> None:
    """How often the null tests warn."""
    kinds: dict[str, list] = {
        f"clean, {power} times 2MASS's power": [
            glass_mock(NSIDE, 80, mask, seed=seed, power=power)[0]
            for seed, mask in enumerate(["galactic", "quarter", "smooth"] * 20)
        ]
        for power in (0.1, 1, 5.5)
    }
    kinds["clean, particle-mesh"] = [gravity_mock(10, seed=seed)[0] for seed in range(16)]
    kinds["dusty"] = [contaminated(seed, SLOPE * MAPS["dust"], {})[0] for seed in range(20)]
    kinds["CatWISE, without its template"] = [replace(galdens.load_survey("catwise"), templates={})]
    kinds["2MASS"] = [galdens.load_survey("2mass")]
    header("surveys", "warned", "strongest trend, σ")
    for name, surveys in kinds.items():
        strongest = [trends(survey)[0] for survey in surveys]
        row(
            name,
            f"{sum(each.found for each in strongest)} of {len(surveys)}",
            f"{max(abs(each.significance) for each in strongest):.1f}",
        )


def dust_light() -> None:
    """What the SFD map, as a template, does to SDSS × Planck's κ. Smoothing takes its galaxies' light out."""
    survey = sdss(trim=True)
    kappa = galdens.load_map("planck-lensing")
    dust = usual_templates(survey.nside, "equatorial")["dust"]
    smooth = hp.smoothing(dust.clip(max=0.3), np.radians(5))  # the clip keeps the Galactic plane from ringing
    shape = (np.arange(8 * survey.nside) + 1.0) ** -0.8
    fits = {}
    for name, templates in {"none": {}, "SFD": {"dust": dust}, "SFD, smoothed": {"dust": smooth}}.items():
        tracers = [replace(survey, templates=templates), kappa]
        with warnings.catch_warnings(action="ignore"):  # the survey's own warnings are not the question
            bands = galdens.measure_bands(tracers, edges=[10, 20, 30, 40, 60, 80, 100, 129], rng=0)
        fits[name] = bands.fit({(0, 1): shape})
    header("template", "amplitude", "its error")
    for name, fit in fits.items():
        row(name, fit.amplitude / fits["none"].amplitude, fit.error / fits["none"].amplitude)


if __name__ == "__main__":
    sections = {section.__name__: section for section in (dusty, clean, dipole, catwise, alarms, dust_light)}
    run_sections(__doc__, sections, list(sections))
