"""The driver and both samplers, on a toy target whose distribution is known."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from galdens import Survey
from galdens.methods.posterior.advice import convergence_problem
from galdens.methods.posterior.mcmc.convergence import diagnose, shortfall
from galdens.methods.posterior.mcmc.driver import Driver, Schedule
from galdens.methods.posterior.mcmc.langevin import LARGEST_ERROR
from galdens.methods.posterior.mcmc.state import State
from galdens.methods.posterior.mcmc.target import Curvature, Point, Quantity, Summary
from galdens.methods.posterior.settings import SAMPLERS
from galdens.runtime.workers import Pool

FIRST = Quantity("first", 0, "the first unknown")


class LogGammas:
    """The logarithms of gamma variables, in units of 1 / √shape. A small shape is far from Gaussian.

    The samplers are told a curvature that is `understated` times too low.
    """

    size = npix = 200
    fields = 1
    parameters = slice(2)
    guess = np.zeros(2)
    ceiling = np.full(2, np.inf)
    unbridled = np.zeros(2, bool)

    def __init__(self, shape, understated=1.0):
        self.shape = shape
        self.understated = understated

    def gammas(self, position):
        return self.shape * np.exp(position / np.sqrt(self.shape))

    def evaluate(self, position, *, with_potential):
        gammas = self.gammas(position.astype(float))
        gradient = (gammas - self.shape) / np.sqrt(self.shape)
        potential = np.sum(gammas - np.sqrt(self.shape) * position)
        return Point(position, gradient.astype(np.float32), float(potential))

    def approximate(self, parameters, effort):
        return Curvature(
            stiffness=np.eye(2),
            information=np.eye(2),
            loose=np.zeros(2, bool),
            diagonal=np.full(self.size, 1 / self.understated),
        )

    def start(self, curvature, rng):
        return rng.standard_normal(self.size, np.float32) / 2

    def summarise(self, position, rng, moments, *, with_spectra):
        moments[:, 0] += self.gammas(position), self.gammas(position) ** 2
        return Summary({FIRST: position[0]}, None)

    def draw_maps(self, position, rng):
        return [self.gammas(position)]


class Mixed:
    """An `ExtraVelocity` that couples twenty of the unknowns."""

    coordinates = np.arange(2, 22)
    slowness = 1.0
    matrix = np.random.default_rng(0).normal(0, 0.2, (20, 20)).astype(np.float32)

    def times(self, momentum):
        return self.matrix @ momentum

    def transpose_times(self, gradient):
        return self.matrix.T @ gradient


class Extended(LogGammas):
    def approximate(self, parameters, effort):
        return replace(super().approximate(parameters, effort), extra=Mixed())


class Drifting(LogGammas):
    """Its trace never settles."""

    def __init__(self):
        super().__init__(50.0)
        self.calls = 0

    def summarise(self, position, rng, moments, *, with_spectra):
        self.calls += 1
        return Summary({FIRST: position[0] + self.calls / 20}, None)


def run(target, sampler="auto", saved=None, executor=None, **options):
    schedule = Schedule(draws=40, **options)
    with Pool(schedule.chains, 1, executor) as pool:
        driver = Driver(target, SAMPLERS[sampler], schedule, 0, pool, saved)
        driver.run()
    return driver


def problem(driver):
    survey = Survey(np.full(192, 9), np.ones(192))
    return convergence_problem(driver, diagnose(driver.state.samples.traces), [survey])


def assert_samples_the_gammas(driver):
    shape = driver.target.shape
    mean, std = driver.mean_and_std()
    assert np.mean(mean + 1) == pytest.approx(shape, abs=0.03 * np.sqrt(shape))
    assert np.mean(std**2) == pytest.approx(shape, rel=0.05)
    last = driver.target.gammas(np.concatenate([each.position for each in driver.state.chains]))
    assert stats.kstest(last, stats.gamma(shape).cdf).pvalue > 1e-3


@pytest.mark.parametrize(("sampler", "ran"), [("auto", "langevin"), ("hmc", "hmc")])
def test_a_nearly_gaussian_target_is_sampled_with_no_restart(sampler, ran):
    driver = run(LogGammas(30.0), sampler)
    assert (driver.sampler.name, driver.state.discarded, problem(driver)) == (ran, 0, "")
    assert_samples_the_gammas(driver)


def test_an_extra_velocity_leaves_the_distribution_as_it_is():
    driver = run(Extended(30.0), samples=300)
    assert len(driver.state.chains[0].momentum) == LogGammas.size + len(Mixed.coordinates)
    _, std = driver.mean_and_std()
    assert np.mean(std[0, Mixed.coordinates] ** 2) == pytest.approx(30, rel=0.05)


@pytest.mark.parametrize("target", [LogGammas(30.0, understated=12), LogGammas(1.0, understated=1.5)])
def test_langevin_shortens_a_step_that_blows_up_or_errs(target):
    driver = run(target)
    assert (driver.sampler.name, problem(driver)) == ("langevin", "")
    assert driver.state.step < 0.75 * driver.tuning.first_step
    assert driver.state.samples.history.discretisation_error(target.size) < LARGEST_ERROR
    assert_samples_the_gammas(driver)


def test_where_langevin_is_hopeless_auto_changes_to_hmc_and_langevin_alone_warns():
    target = LogGammas(0.5, understated=300)
    driver = run(target, samples=60, warmup=20)
    assert driver.sampler.name == "hmc" and driver.state.discarded > 0
    assert np.isfinite(driver.mean_and_std()).all()
    assert "not converged" in problem(run(target, "langevin", samples=60, warmup=2))


def test_a_discretisation_error_that_could_not_be_lowered_is_reported():
    assert "may be biased" in problem(run(LogGammas(2.0, understated=1.5), warmup=0, samples=20))


def test_a_blow_up_with_no_warm_up_gives_a_warning_and_no_nan():
    driver = run(LogGammas(30.0, understated=30), warmup=0, samples=20)
    assert "diverged" in problem(driver)
    assert np.isfinite(driver.mean_and_std()).all()


def test_a_run_that_restarts_is_the_same_from_every_checkpoint_and_on_other_workers():
    target = LogGammas(0.5)
    saved = []
    whole = run(target, samples=20)
    assert whole.state.restarts > 0
    schedule = whole.schedule
    with Pool(4, 1, None) as pool:
        Driver(target, SAMPLERS["auto"], schedule, 0, pool).run(
            save=lambda state: saved.append({key: each.copy() for key, each in state.to_arrays().items()})
        )
    with ThreadPoolExecutor(3) as executor:
        for arrays in saved:
            resumed = run(target, samples=20, saved=State.from_arrays(arrays), executor=executor)
            np.testing.assert_array_equal(resumed.mean_and_std(), whole.mean_and_std())


def test_a_run_that_cannot_converge_stops_early_unless_it_is_told_to_go_on():
    stopped = run(Drifting(), max_samples=300)
    assert stopped.state.done < 150
    assert "has stopped" in problem(stopped) and "slowest quantity is the first unknown" in problem(stopped)
    assert run(Drifting(), max_samples=300, stop_early=False).state.done == 300


class Trapped(LogGammas):
    """The first chain starts in a narrow pit, which holds next to none of the probability."""

    def __init__(self):
        super().__init__(30.0)
        self.starts = 0

    def evaluate(self, position, *, with_potential):
        point = super().evaluate(position, with_potential=with_potential)
        offset = float(position[-1]) + 40
        if abs(offset) > 20:
            return point
        point.gradient[-1] = 1e4 * offset
        return Point(position, point.gradient, point.potential + 5e3 * offset**2)

    def start(self, curvature, rng):
        position = super().start(curvature, rng)
        if self.starts % 4 == 0:
            position[-1] = -40.001
        self.starts += 1
        return position


def test_one_stuck_chain_is_moved_and_the_run_keeps_its_sampler_and_its_step():
    driver = run(Trapped())
    assert (driver.sampler.name, driver.state.rescues, problem(driver)) == ("langevin", 1, "")
    assert driver.state.step > 0.5
    assert_samples_the_gammas(driver)


def test_a_run_that_langevin_gives_up_after_slowing_down_goes_on_with_hmc():
    class SlowAfterRestart(LogGammas):
        calls = 0

        def summarise(self, position, rng, moments, *, with_spectra):
            self.calls += 1
            drift = self.calls / 20 if driver.sampler.name == "langevin" else 0
            super().summarise(position, rng, moments, with_spectra=with_spectra)
            return Summary({FIRST: position[0] + drift}, None)

    with Pool(4, 1, None) as pool:
        driver = Driver(SlowAfterRestart(0.5), SAMPLERS["auto"], Schedule(max_samples=300), 0, pool)
        driver.run()
    assert (driver.sampler.name, problem(driver)) == ("hmc", "")
    assert driver.state.discarded >= 80


def test_of_many_tracers_any_one_holds_up_the_run():
    rng = np.random.default_rng(0)
    traces = {Quantity("first", tracer): rng.normal(size=(4, 200)) for tracer in range(60)}
    assert shortfall(traces) == 1
    traces[Quantity("first", 7)][0] += 3
    assert shortfall(traces) > 2
