"""The paper's loops as one would first write them: healpy's default transforms and SciPy's Lambert W."""

import healpy as hp
import numpy as np
from numpy.typing import NDArray
from scipy.special import lambertw

from galdens import Survey


def plain_augment(survey: Survey, rounds: int = 6, imputations: int = 10, rng: int = 0) -> NDArray:
    """Algorithms 1 to 3 at lmax = 2·nside, with 15 texture and 40 solver iterations. Returns the mean δ."""
    random, nside, seen = np.random.default_rng(rng), survey.nside, survey.observed
    lmax, mean_count = 2 * nside, survey.mean_count
    gamma, lam = np.pi / (6 * nside**2), 1e-3
    estimate = np.where(seen, np.log((survey.counts + 0.5) / mean_count), 0)
    mu, cl = estimate[seen].mean(), hp.anafast(estimate, lmax=lmax) / seen.mean()

    def texture() -> NDArray:
        z = np.where(seen, estimate, random.normal(mu, estimate[seen].std(), seen.size))
        for _ in range(15):
            alm = hp.map2alm(z - z.mean(), lmax=lmax)
            alm = hp.almxfl(alm, np.sqrt(cl / np.maximum(hp.alm2cl(alm), 1e-30)) * (np.arange(lmax + 1) > 0))
            z = np.where(seen, estimate, mu + hp.alm2map(alm, nside, lmax=lmax))
        return np.where(seen, survey.counts, random.poisson(mean_count * np.exp(z)))

    def solve(counts: NDArray) -> NDArray:
        step = 1 / mean_count
        alpha = hp.map2alm(np.log((counts + 0.5) / mean_count), lmax=lmax)
        parts = [alpha.copy(), alpha.copy()]
        shrink = np.append(1, 1 / (1 + 2 * step * gamma / cl[1:]))
        for _ in range(40):
            x = hp.alm2map(parts[0], nside, lmax=lmax)
            prox = np.log(
                lambertw(step * mean_count * np.exp(x + step * (counts - gamma))).real / (step * mean_count)
            )
            reals = parts[1].view(float)
            sparse = (np.sign(reals) * np.maximum(np.abs(reals) - step * lam, 0)).view(complex)
            proxes = [parts[0] + hp.map2alm(prox - x, lmax=lmax), hp.almxfl(sparse, shrink)]
            average = (proxes[0] + proxes[1]) / 2
            parts = [part + 2 * average - alpha - each for part, each in zip(parts, proxes, strict=True)]
            alpha = average
        return alpha

    for _ in range(rounds):
        solutions = [solve(texture()) for _ in range(imputations)]
        fields = [hp.alm2map(alm, nside, lmax=lmax) for alm in solutions]
        estimate, mu = np.mean(fields, axis=0), np.mean(fields)
        cl = np.mean([hp.alm2cl(alm) for alm in solutions], axis=0)
    return np.mean(np.expm1(fields), axis=0)
