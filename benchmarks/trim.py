"""What `trim` cuts from log-normal mocks, clean and with a hole: python benchmarks/trim.py [--seeds N]

The target: nothing from a clean mock, however sparse or strongly clustered.
"""

import argparse
import itertools

import healpy as hp
import numpy as np

from galdens.systematics.empty_regions import unobserved_pixels

NSIDE = 32
SIGMAS = (0.3, 0.7, 1.2, 1.6)  # of the log density in a pixel
MEANS = (0.1, 1, 10, 300)  # galaxies a pixel
SLOPES = (-1.2, -2)  # of C_ℓ
LONGITUDE, LATITUDE = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)
MASKS = (LATITUDE > -90, abs(LATITUDE) > 15, LATITUDE > 40)
HOLE = LATITUDE > 72  # 2.4% of the sky


def gaussian_field(slope: float, rng: np.random.Generator) -> np.ndarray:
    """A map of unit variance with a power-law spectrum."""
    lmax = 3 * NSIDE - 1
    white = rng.normal(size=(hp.Alm.getsize(lmax), 2)) @ [1, 1j]
    field = hp.alm2map(hp.almxfl(white, np.r_[0, np.arange(2, lmax + 2) ** (slope / 2)]), NSIDE)
    return field / field.std()


def main() -> None:
    """Print, for each σ and mean count, the clean mocks that lose sky and the holes that are found."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=60)
    seeds = parser.parse_args().seeds

    false_alarms = np.zeros((len(SIGMAS), len(MEANS)), int)
    found = np.zeros_like(false_alarms)
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        field = gaussian_field(SLOPES[seed % len(SLOPES)], rng)
        mask = MASKS[seed % len(MASKS)].astype(float)
        for (row, sigma), (column, mean) in itertools.product(enumerate(SIGMAS), enumerate(MEANS)):
            counts = rng.poisson(mean * mask * np.exp(sigma * field - sigma**2 / 2))
            false_alarms[row, column] += unobserved_pixels(counts, mask).any()
            found[row, column] += unobserved_pixels(np.where(HOLE, 0, counts), mask)[HOLE].mean() > 0.95

    print(f"Of {seeds} mocks: clean ones that lose any sky, and holes that are cut\n")
    print("| σ | " + " | ".join(f"{mean:g} a pixel" for mean in MEANS) + " |")
    print("| --- " * (len(MEANS) + 1) + "|")
    for sigma, alarms, holes in zip(SIGMAS, false_alarms, found, strict=True):
        print(f"| {sigma} | " + " | ".join(f"{a}, {b}" for a, b in zip(alarms, holes, strict=True)) + " |")


if __name__ == "__main__":
    main()
