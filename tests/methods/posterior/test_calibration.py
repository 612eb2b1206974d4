"""Simulation-based calibration: the truth's rank among the posterior samples is uniform."""

from benchmarks.calibration import p_values, run_trial

LEAST = 1e-3  # p-value


def test_calibration_passes_and_would_fail_errors_twice_too_narrow():
    trials = [run_trial(seed, samples=42) for seed in range(100)]
    assert min(p_values(trials).values()) > LEAST
    assert max(p_values(trials, narrowing=2).values()) < LEAST  # in any one quantity


def test_calibration_fails_a_wrong_likelihood():
    assert min(p_values([run_trial(seed, samples=30, wrong=True) for seed in range(15)]).values()) < LEAST


def test_calibration_passes_for_two_tracers_and_would_fail_errors_twice_too_narrow():
    trials = [run_trial(seed, count=2, samples=30) for seed in range(35)]
    assert min(p_values(trials).values()) > LEAST
    assert min(p_values(trials, narrowing=2).values()) < LEAST
