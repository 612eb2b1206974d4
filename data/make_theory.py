"""Remake the theory tables beside this file: python data/make_theory.py (needs CAMB)."""

from pathlib import Path

import camb
import numpy as np
from numpy.typing import NDArray
from scipy.special import spherical_jn

from galdens.theory import redshift_distribution

COSMOLOGY = {"H0": 67.36, "ombh2": 0.02237, "omch2": 0.1200, "mnu": 0.06, "As": 2.1e-9, "ns": 0.9649}
REDSHIFTS = np.linspace(0.0005, 0.45, 3000)
MULTIPOLES = np.unique(np.rint(np.geomspace(1, 8192, 80)).astype(int))
LIGHT_SPEED = 299792.458  # km/s
CMB_TEMPERATURE = 2.7255e6  # µK
LAST_EXACT = 150  # Limber's approximation takes over above this multipole


def samples(sigma8: float) -> dict[str, tuple[NDArray, float]]:
    """The redshift distribution and the linear bias of each table."""
    biases = {"2mpz": 1.24, "2mpz-all": 1.24}
    biases["2mass-xsc"] = 1.40 * 0.75 / sigma8  # the measured quantity is b·σ8
    return {name: (redshift_distribution(name, REDSHIFTS), bias) for name, bias in biases.items()}


class Universe:
    """Distances, growth and the non-linear matter spectrum, from CAMB."""

    def __init__(self) -> None:
        nodes = np.linspace(0.5, 0, 11)
        settings = camb.set_params(**COSMOLOGY, halofit_version="takahashi", WantCls=False)
        settings.set_matter_power(redshifts=nodes, kmax=100, nonlinear=True, silent=True)
        results = camb.get_results(settings)
        self.sigma8 = results.get_sigma8_0()
        self.power = results.get_matter_power_interpolator(hubble_units=False, k_hunit=False, extrap_kmax=1e4)
        self.distance = results.comoving_radial_distance(REDSHIFTS)
        growth_rate = results.get_fsigma8() / results.get_sigma8()
        self.growth_rate = np.interp(REDSHIFTS, nodes[::-1], growth_rate[::-1])
        self.hubble = results.hubble_parameter(REDSHIFTS) / LIGHT_SPEED
        self.last_scattering = results.comoving_radial_distance(results.get_derived_params()["zstar"])
        self.poisson = 1.5 * settings.omegam * (settings.H0 / LIGHT_SPEED) ** 2  # A = 3 Ωm H0² / 2c²

    def exact(self, ell: int, weights: NDArray, bias: float) -> float:
        """C_ℓ = (2/π) ∫ k² dk [∫ dz n(z) √P(k, z) (b j_ℓ - f j_ℓ'')(kχ)]²; f is the growth rate."""
        k = np.geomspace((ell + 0.5) / 6000, max(1.0, ell / 30), 600)
        x = np.outer(self.distance, k)
        nodes = np.concatenate([np.geomspace(1e-5, 2, 3000), np.arange(2.05, x.max() + 1, 0.05)])
        bessel, slope = (np.interp(x, nodes, spherical_jn(ell, nodes, d)) for d in (False, True))
        curvature = (ell * (ell + 1) / x**2 - 1) * bessel - 2 * slope / x
        kernel = (bias * bessel - self.growth_rate[:, None] * curvature) * np.sqrt(self.power.P(REDSHIFTS, k))
        return 2 / np.pi * np.trapezoid(k**3 * (weights @ kernel) ** 2, np.log(k))

    def limber(self, ell: int, weights: NDArray, bias: float) -> float:
        """C_ℓ = b² ∫ dχ n(χ)² P((ℓ + ½)/χ, z) / χ²."""
        power = self.power.P(REDSHIFTS, (ell + 0.5) / self.distance, grid=False)
        return bias**2 * np.sum(weights**2 / np.gradient(self.distance) * power / self.distance**2)

    def lensing(self, ell: int, weights: NDArray, bias: float) -> float:
        """With the CMB's convergence: C_ℓ = b A ∫ dχ n(χ) (1 + z) (1/χ - 1/χ*) P((ℓ + ½)/χ, z)."""
        power = self.power.P(REDSHIFTS, (ell + 0.5) / self.distance, grid=False)
        kernel = (1 + REDSHIFTS) * (1 / self.distance - 1 / self.last_scattering)
        return bias * self.poisson * np.sum(weights * kernel * power)

    def isw(self, ell: int, weights: NDArray, bias: float) -> float:
        """With its temperature T: C_ℓ = 2 b A T (ℓ + ½)⁻² ∫ dχ n(χ) (H/c) (1 - f) P((ℓ + ½)/χ, z)."""
        power = self.power.P(REDSHIFTS, (ell + 0.5) / self.distance, grid=False)
        kernel = 2 * CMB_TEMPERATURE * self.hubble * (1 - self.growth_rate) / (ell + 0.5) ** 2
        return bias * self.poisson * np.sum(weights * kernel * power)


def write(name: str, cl: list[float], bias: float) -> None:
    """Save one table."""
    header = f"{name}: ell, C_ell. By make_theory.py with CAMB {camb.__version__}; bias {bias:.3f}."
    path = Path(__file__).with_name(f"theory_{name}.txt")
    np.savetxt(path, np.column_stack([MULTIPOLES, cl]), fmt=["%d", "%.5e"], header=header)


def main() -> None:
    """Write one table for each sample, and the XSC's cross-spectra with the CMB."""
    universe = Universe()
    for name, (weights, bias) in samples(universe.sigma8).items():
        cl = [
            (universe.exact if ell <= LAST_EXACT else universe.limber)(ell, weights, bias)
            for ell in MULTIPOLES
        ]
        write(name, cl, bias)
        if name == "2mass-xsc":
            write(f"{name}-lensing", [universe.lensing(ell, weights, bias) for ell in MULTIPOLES], bias)
            write(f"{name}-isw", [universe.isw(ell, weights, bias) for ell in MULTIPOLES], bias)


if __name__ == "__main__":
    main()
