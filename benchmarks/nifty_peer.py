"""The same inference in NIFTy: MGVI on a correlated log-normal field plus a white term per pixel.

Each back end returns samples of δ. Both use the priors and the schedule below.
"""

import logging
from typing import Any

import numpy as np
from numpy.typing import NDArray

from galdens import Survey

PAIRS = 4  # mirrored pairs of samples in each round
SAMPLING_STEPS, NEWTON_STEPS, NEWTON_CG_STEPS = 30, 4, 15
WHITE = (0.25, 0.15)  # the mean and rms of the white term's amplitude


def _overdensities(log_densities: list) -> NDArray:
    density = np.exp(np.array(log_densities))
    return density / density.mean(axis=1, keepdims=True) - 1


def classic(survey: Survey, rounds: int = 6, workers: int = 2) -> NDArray:
    """With `nifty.cl`."""
    import nifty.cl as ift

    ift.logger.setLevel(logging.ERROR)
    ift.set_nthreads(workers)
    sky = ift.HPSpace(survey.nside)
    field = ift.SimpleCorrelatedField(sky, 0.0, (0.2, 0.1), (0.4, 0.2), (0.5, 0.3), None, (-1.2, 0.5))
    amplitude = ift.ContractionOperator(sky, None).adjoint @ ift.LognormalTransform(*WHITE, "amplitude", 0)
    log_density = field + amplitude * ift.FieldAdapter(sky, "white")
    mask = ift.MaskOperator(ift.makeField(sky, ~survey.observed))
    rate = mask @ ift.makeOp(ift.makeField(sky, survey.completeness * survey.mean_count)) @ log_density.exp()
    likelihood = ift.PoissonianEnergy(ift.makeField(mask.target, survey.counts[survey.observed])) @ rate
    newton = ift.AbsDeltaEnergyController(0.5, iteration_limit=NEWTON_STEPS)
    with ift.random.Context(0):
        samples = ift.optimize_kl(
            likelihood,
            rounds,
            PAIRS,
            ift.NewtonCG(newton, max_cg_iterations=NEWTON_CG_STEPS),
            ift.AbsDeltaEnergyController(0.5, iteration_limit=SAMPLING_STEPS),
            plot_energy_history=False,
            plot_minisanity_history=False,
        )
    return _overdensities([sample.asnumpy() for sample in samples.iterator(log_density)])


def with_jax(survey: Survey, rounds: int = 6) -> NDArray:
    """With `nifty.re`."""
    import jax
    import jax.numpy as jnp
    import nifty.re as jft

    jax.config.update("jax_enable_x64", True)
    jft.logger.setLevel(logging.CRITICAL)
    maker = jft.CorrelatedFieldMaker("field")
    maker.set_amplitude_total_offset(0.0, (0.2, 0.1))
    maker.add_fluctuations(
        (survey.nside,),
        distances=None,
        fluctuations=(0.4, 0.2),
        loglogavgslope=(-1.2, 0.5),
        flexibility=(0.5, 0.3),
        harmonic_type="spherical",
        non_parametric_kind="power",
    )
    field, amplitude = maker.finalize(), jft.LogNormalPrior(*WHITE, name="amplitude")
    seen = np.flatnonzero(survey.observed)
    expected = (survey.completeness * survey.mean_count)[seen]

    def log_density(x: Any) -> Any:
        return field(x) + amplitude(x) * x["white"]

    domain = field.domain | amplitude.domain | {"white": jft.ShapeWithDtype((survey.counts.size,))}
    rate = jft.Model(lambda x: expected * jnp.exp(log_density(x)[seen]), domain=domain, white_init=True)
    likelihood = jft.Poissonian(jnp.asarray(survey.counts[seen])).amend(rate)
    start, key = jax.random.split(jax.random.key(0))
    newton = {"name": None, "maxiter": NEWTON_STEPS, "absdelta": 0.5}
    samples, _ = jft.optimize_kl(
        likelihood,
        0.1 * jft.Vector(likelihood.init(start)),
        key=key,
        n_total_iterations=rounds,
        n_samples=PAIRS,
        sample_mode="linear_resample",
        draw_linear_kwargs={"cg_name": None, "cg_kwargs": {"absdelta": 0.5, "maxiter": SAMPLING_STEPS}},
        kl_kwargs={"minimize_kwargs": newton | {"cg_kwargs": {"name": None, "maxiter": NEWTON_CG_STEPS}}},
    )
    return _overdensities([np.asarray(log_density(sample)) for sample in samples])
