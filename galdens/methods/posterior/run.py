"""The posterior's entry points, for one survey and for several tracers of one sky."""

from collections.abc import Sequence

from galdens.errors import InputError
from galdens.methods.posterior.sampling import run_chains
from galdens.methods.posterior.settings import RunSettings
from galdens.methods.posterior.summary import summarise
from galdens.result import JointReconstruction, Reconstruction
from galdens.runtime.keywords import keywords_of
from galdens.survey import Survey


@keywords_of(RunSettings, without=("distances",))
def sample_posterior(survey: Survey, settings: RunSettings) -> Reconstruction:
    r"""Sample the field, its spectrum, its one-point distribution and the imaging systematics.

    .. math:: y \sim \mathrm{Poisson}\big(w\, \bar m\, e^{\sum_j \beta_j t_j} (1 + \delta)\big), \qquad
        1 + \delta \propto e^{f(z)} g

    z is a Gaussian field up to `lmax`, and f is a non-linear transform with a skewness parameter. A factor g
    in each pixel stands for the smaller scales, and the t are the survey's templates. Nothing needs tuning.
    A run that has not converged warns with `ConvergenceWarning`, and one whose model does not fit the counts
    with `DataWarning`.

    Parameters
    ----------
    sampler : "auto", "langevin" or "hmc"
        Hamiltonian Monte Carlo is exact. Unadjusted Langevin dynamics is about twice as fast, and has a
        small bias. "auto" runs Langevin, and changes to HMC if no step makes its discretisation error small.
        `parameters["sampler"]` of the result says which one ran.
    chains, warmup : int
        The number of chains, and the iterations in which each adapts its step and mass.
    samples, max_samples : int
        The iterations of each chain after warm-up. By default the run goes on until it has
        converged, or up to `max_samples`.
    stop_early : bool
        Whether to stop, with a warning, as soon as it is clear that `max_samples` will not be enough.
    draws : int
        How many maps to return, spread over the chains: at most one an iteration. A run that is too short
        for a number above the default warns.
    law : "learnt" or "gamma"
        The one-point distribution. Fit f and the tail of g, or take a log-normal field and a gamma factor.
    dipole : bool
        Whether to fit a dipole beyond the clustering's.
    priors : Priors or dict
        The priors to change.
    edges : list of int
        The bins of the bandpowers in `result.bands`: band i is edges[i] ≤ ℓ < edges[i + 1].
    cl, log_cl : array
        Fix the spectrum, as that of the pixelised δ or as that of z. With `cl`, f is not fitted.
    lmax : int
        The band limit: at most, and by default, 2·nside.
    max_steps : int
        The most integrator steps in an iteration. A step costs two transforms for Langevin, and ten for HMC.
    rng : int or numpy.random.Generator
        The seed. Without one, a fresh seed is drawn and recorded in `parameters`.
    workers, executor
        The cores to use in all, and a `concurrent.futures.Executor` for the chains.
    checkpoint : path
        A file to save to as the run goes, and to resume or extend from if it exists.
    progress : callable
        Called with the iterations that each chain has done, and an estimate of those to convergence.

    Returns
    -------
    Reconstruction
        `mean` and `std` use every iteration. `cl` is the posterior mean of the realised C_ℓ. To fit a
        theory, use `bands`, which are pseudo-C_ℓ bandpowers. docs/posterior.md lists the `diagnostics`.

    References
    ----------
    Neal (2011), "MCMC using Hamiltonian dynamics", arXiv:1206.1901.

    Leimkuhler & Matthews (2013), "Rational construction of stochastic numerical methods for molecular
    sampling", arXiv:1203.5428.

    Examples
    --------
    >>> import numpy as np
    >>> from galdens.simulate import mock_survey
    >>> mock = mock_survey(8, mean_count=200, rng=0)
    >>> result = sample_posterior(mock.survey, rng=0)
    >>> bool(np.mean(np.abs(result.mean - mock.delta) < 2 * result.std) > 0.9)
    True
    """
    with run_chains([survey], settings) as run:
        return summarise(run)[0]


@keywords_of(RunSettings, without=("cl", "log_cl"))
def sample_joint(surveys: Sequence[Survey], settings: RunSettings) -> JointReconstruction:
    r"""Sample the fields of several tracers or tomographic bins, and all their auto- and cross-spectra.

    Each tracer has the model of `sample_posterior`, whose keywords these are, with its own mask, templates
    and one-point distribution. Their Gaussian fields have a covariance matrix at each ℓ,

    .. math:: \langle a^i_{\ell m} a^{j*}_{\ell m} \rangle = C^{ij}_\ell,

    and they may share small scales too. The surveys need one nside and frame, and **no galaxy in common**.

    Parameters
    ----------
    distances : (n + 1,) array
        The edges in Mpc/h, if the surveys are adjoining shells of a redshift survey, from near to far. All
        spectra and correlations then follow from one sampled P(k) and a bias b that is smooth in distance,

        .. math:: C^{ij}_\ell = b_i b_j\, \frac{2}{\pi} \int k^2 P(k)\, J_{i\ell}(k)\, J_{j\ell}(k)\, dk,

        where J is the mean of :math:`j_\ell(k r)` over a shell. The one-point distributions are smooth in
        distance too. The result has `at`, `cube` and `smoothed`, and no `bands`: see docs/depth.md.

    References
    ----------
    Sellentin et al. (2023), arXiv:2305.16134, sample such a matrix by its Cholesky factor.

    Examples
    --------
    >>> import numpy as np
    >>> from galdens import simulate, validate
    >>> halves = validate.split_galaxies(simulate.mock_survey(8, mean_count=200, rng=0).survey, rng=0)
    >>> cl = sample_joint(halves, rng=0).cross_cl[:, :, 2:].sum(axis=2)
    >>> bool(cl[0, 1] > 0.9 * np.sqrt(cl[0, 0] * cl[1, 1]))
    True
    """
    if isinstance(surveys, Survey | str) or not isinstance(surveys, Sequence) or not surveys:
        raise InputError("surveys is not a list of surveys: give one, such as [near, far].")
    with run_chains(surveys, settings) as run:
        return summarise(run)
