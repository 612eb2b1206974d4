"""The Wiener filter: the best linear estimate of δ, solved exactly on the masked sky."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.linalg import LinearOperator, cg

from galdens.counts import pixel_precision
from galdens.errors import ConvergenceWarning, check_integer, check_number, warn
from galdens.methods.corrected import corrected
from galdens.result import Reconstruction
from galdens.runtime.memory import check_memory
from galdens.runtime.seeds import Seed, seed_of, stream
from galdens.runtime.workers import Progress, cores
from galdens.spectra.measure import measure_spectrum
from galdens.spectra.tools import check_spectrum
from galdens.sphere.transforms import Sphere
from galdens.survey import Survey, labels

__all__ = ["wiener_filter"]


@corrected
def wiener_filter(
    survey: Survey,
    *,
    cl: ArrayLike | None = None,
    white_variance: float | None = None,
    draws: int = 0,
    tolerance: float = 1e-6,
    max_iterations: int = 2000,
    rng: Seed = None,
    workers: int | None = None,
    progress: Progress = None,
) -> Reconstruction:
    r"""Find the best linear estimate of δ, by conjugate gradients on the observed pixels.

    .. math:: \hat\delta = S\,(S + N)^{-1}\,d

    The data are d = y/(w m̄) - 1, with the noise variance N = 1/(w m̄) + e², where e is the survey's
    `completeness_error`. The signal's covariance S = Y C Yᵀ + v I has a white term, which stands for the
    power above the band limit.

    Parameters
    ----------
    cl : array
        C, the spectrum of the pixelised δ, used up to ℓ = 4·nside. By default it is measured
        from the counts, up to 2·nside.
    white_variance : float
        The term v. By default it is measured with the spectrum, or 0 if `cl` is given.
    draws : int
        How many constrained realisations to make, at one more solve each. Two or more give `std`.
    tolerance, max_iterations
        The relative residual at which a solve stops, and its limit.
    rng : int or numpy.random.Generator
        The seed of the draws.

    Returns
    -------
    Reconstruction
        The filter is linear, so δ may fall below -1. `cl` is `galdens.spectra.measure_spectrum`'s
        estimate. `diagnostics` holds "prior_cl", "white_variance", each solve's "iterations", and whether
        they all "converged".

    References
    ----------
    Kitaura et al. (2009) apply it to a galaxy survey: see section 1 of
    Dupé, Fadili & Starck (2011), https://arxiv.org/abs/1103.2210

    Examples
    --------
    >>> import galdens
    >>> mock = galdens.simulate.mock_survey(16, mean_count=20, rng=0)
    >>> result, seen = galdens.wiener_filter(mock.survey), mock.survey.observed
    >>> bool((result.mean - mock.delta)[seen].std() < (mock.survey.overdensity - mock.delta)[seen].std())
    True
    """
    given = None if cl is None else check_spectrum("cl", cl)[: 4 * survey.nside + 1]
    if white_variance is not None:
        white_variance = check_number("white_variance", white_variance, 0)
    parameters = {
        "cl": None if given is None else given.tolist(),
        "white_variance": white_variance,
        "draws": check_integer("draws", draws, 0),
        "tolerance": check_number("tolerance", tolerance, 0, 1, strict=True),
        "max_iterations": check_integer("max_iterations", max_iterations, 1),
    }
    seed = seed_of(rng)
    check_memory("wiener", survey.nside, draws=draws)

    with cores(workers):
        measured = measure_spectrum(survey)
        if given is None:
            prior = measured.correlated(4 * np.pi / survey.counts.size)
            white = measured.white
        else:
            prior = given
            white = 0.0
        if white_variance is not None:
            white = white_variance
        solve = _Filter(survey, prior, white, tolerance, max_iterations)
        data = np.nan_to_num(survey.overdensity)
        if survey.completeness_error.any():  # then m̄ does not weigh the pixels as the filter does
            data -= np.average(data, weights=solve.inverse_noise)
        mean = solve(data)

        realisations = np.empty((draws, mean.size), np.float32)
        spread = np.zeros(mean.size)
        for index in range(draws):
            if progress is not None:
                progress(index + 1, draws + 1)  # the mean was the first solve
            error = solve.random_error(stream(seed, index))
            realisations[index] = mean + error
            spread += error**2 / draws
        if progress is not None:
            progress(draws + 1, draws + 1)

    return Reconstruction(
        mean=mean,
        std=np.sqrt(spread) if draws > 1 else None,
        draws=realisations,
        cl=measured.cl,
        mean_count=survey.mean_count,
        method="wiener",
        parameters=parameters | {"seed": seed if draws else None},
        diagnostics={
            "prior_cl": prior,
            "white_variance": np.array(white),
            "iterations": np.array(solve.iterations),
            "converged": np.array(solve.converged),
        },
        **labels(survey),
    )


class _Filter:
    """The linear map from data to estimate. The unknowns are the harmonics over their prior rms."""

    def __init__(self, survey: Survey, cl: NDArray, white: float, tolerance: float, limit: int) -> None:
        self.sphere = Sphere(survey.nside, len(cl) - 1)
        self.cl = cl
        self.white = white
        self.tolerance = tolerance
        self.limit = limit
        self.rms = np.sqrt(cl)[self.sphere.ell]
        expected = survey.completeness * survey.mean_count
        self.inverse_noise = pixel_precision(expected, survey.completeness_error**2)
        self.precision = pixel_precision(self.inverse_noise, white)  # 1/(v + N)
        self.iterations: list[int] = []
        self.converged = True

    def __call__(self, data: NDArray) -> NDArray:
        """Solve (1 + C^½ Yᵀ P Y C^½) x = C^½ Yᵀ P d, with P = 1/(v + N), and add the white term's share."""
        sphere = self.sphere
        rms = self.rms
        self.iterations.append(0)

        def normal(x: NDArray) -> NDArray:
            self.iterations[-1] += 1
            return x + rms * sphere.adjoint(self.precision * sphere.synthesis(rms * x))

        shape = (sphere.size, sphere.size)
        diagonal = 1 + rms**2 * self.precision.mean() / sphere.area
        solution, unfinished = cg(
            LinearOperator(shape, normal, dtype=float),
            rms * sphere.adjoint(self.precision * data),
            M=LinearOperator(shape, lambda x: x / diagonal, dtype=float),
            rtol=self.tolerance,
            maxiter=self.limit,
        )
        if unfinished:
            self.converged = False
            message = f"the Wiener filter did not converge in {self.limit} iterations: raise max_iterations."
            warn(message, ConvergenceWarning)
        smooth = sphere.synthesis(rms * solution)
        return smooth + self.white * self.precision * (data - smooth)

    def random_error(self, rng: np.random.Generator) -> NDArray:
        """What the filter misses of a Gaussian sky drawn from the prior."""
        npix = self.sphere.npix
        sky = self.sphere.random_field(self.cl, rng) + np.sqrt(self.white) * rng.standard_normal(npix)
        inverse_noise = np.where(self.inverse_noise > 0, self.inverse_noise, np.inf)  # none in the mask
        noise = rng.standard_normal(npix) / np.sqrt(inverse_noise)
        return sky - self(sky + noise)
