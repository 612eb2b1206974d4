"""Do weights and randoms serve as well as the true completeness? python -m benchmarks.selection [--skies N]

Each mock is thinned by a known selection, and scattered into a catalogue whose weights are its inverse.
"""

import argparse

import healpy as hp
import numpy as np

import galdens
from galdens.simulate import galactic_mask, mock_survey
from galdens.spectra import band_powers, map_spectrum

NSIDE, FINE, EDGES = 32, 256, [2, 10, 30, 65]
RANDOMS = 20  # a galaxy


def scatter(pixels: np.ndarray, nside: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """A random position in each of these NESTED pixels."""
    split = (2**20 // nside) ** 2
    fine = pixels * split + rng.integers(split, size=pixels.size)
    return dict(zip(("glon", "glat"), hp.pix2ang(2**20, fine, nest=True, lonlat=True), strict=True))


def surveys(seed: int) -> tuple[np.ndarray, dict[str, galdens.Survey]]:
    """The true δ, and the same galaxies with each way to find their completeness."""
    rng = np.random.default_rng(seed)
    mock = mock_survey(NSIDE, mean_count=30.0, completeness=np.ones(12 * NSIDE**2), rng=rng)
    longitude, latitude = np.radians(hp.pix2ang(FINE, np.arange(12 * FINE**2), nest=True, lonlat=True))
    seen = hp.reorder(galactic_mask(FINE), r2n=True)
    selection = 0.7 + 0.2 * np.sin(3 * longitude) * np.cos(latitude) + 0.1 * np.sin(15 * latitude)

    everyone = scatter(hp.ring2nest(NSIDE, np.arange(mock.delta.size)).repeat(mock.full_counts), NSIDE, rng)
    place = hp.ang2pix(FINE, *everyone.values(), nest=True, lonlat=True)
    kept = rng.random(place.size) < (seen * selection)[place]
    galaxies = {name: values[kept] for name, values in everyone.items()} | {"w": 1 / selection[place[kept]]}
    randoms = scatter(rng.choice(np.flatnonzero(seen), RANDOMS * kept.sum()), FINE, rng)
    read = galdens.read_survey(galaxies, nside=NSIDE, weights="w", randoms=randoms)
    true, area = (
        hp.ud_grade(w, NSIDE, order_in="NESTED", order_out="RING") for w in (seen * selection, seen)
    )
    return mock.delta, {
        "the true one": galdens.Survey(read.counts, true, read.frame),
        "weights and randoms": read,
        "the footprint alone": galdens.Survey(read.counts, area, read.frame),
    }


def main() -> None:
    """Print, for each completeness, the 90% coverage of observed pixels and the bandpowers over the truth."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=4)
    scores: dict[str, list] = {}
    for seed in range(parser.parse_args().skies):
        delta, variants = surveys(seed)
        for name, survey in variants.items():
            result = galdens.sample_posterior(survey, rng=seed, draws=200, workers=1)
            low, high = np.quantile(result.draws, [0.05, 0.95], axis=0)
            covered = ((low < delta) & (delta < high))[survey.observed].mean()
            ratio = band_powers(result.cl, EDGES) / band_powers(map_spectrum(delta), EDGES)
            scores.setdefault(name, []).append([covered, *ratio])
    print("| completeness | 90% coverage | ℓ = 2-9 | 10-29 | 30-64 |\n" + "| --- " * 5 + "|")
    for name, rows in scores.items():
        print(f"| {name} | " + " | ".join(f"{value:.3f}" for value in np.mean(rows, axis=0)) + " |")


if __name__ == "__main__":
    main()
