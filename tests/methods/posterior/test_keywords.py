"""The keywords of the entry points, the cost that a run reports, and the line that its warnings point to."""

import inspect
from concurrent.futures import ThreadPoolExecutor

import ducc0
import numpy as np
import pytest

import galdens
from galdens.methods.posterior.mcmc.driver import Driver
from galdens.methods.posterior.misfit import misfits
from galdens.methods.posterior.sampling import run_chains
from galdens.methods.posterior.settings import RunSettings
from galdens.simulate import mock_survey

SURVEY = mock_survey(4, mean_count=30, rng=0).survey
pytestmark = pytest.mark.filterwarnings("ignore::galdens.ConvergenceWarning")


def test_the_keywords_show_in_the_signature_and_no_other_is_taken():
    assert inspect.signature(galdens.sample_posterior).parameters["chains"].default == 4
    assert galdens.sample_posterior(survey=SURVEY, chains=1, samples=2).parameters["chains"] == 1
    with pytest.raises(TypeError, match=r"sample_joint\(\).*'cl'"):
        galdens.sample_joint([SURVEY], cl=[1.0])


@pytest.mark.parametrize("name", ["chains", "warmup", "samples"])
def test_an_absurd_length_is_refused_at_once(name):
    with pytest.raises(galdens.InputError, match=name):
        galdens.sample_posterior(SURVEY, **{name: 10**9})


def test_a_hundred_tracers_are_refused_at_once():
    with pytest.raises(galdens.InputError, match="100 surveys"):
        galdens.sample_joint([SURVEY] * 100)


def test_too_few_draws_are_reported_at_the_users_line_with_a_remedy_that_works():
    with pytest.warns((galdens.DataWarning, galdens.ConvergenceWarning)) as caught:
        galdens.sample_posterior(SURVEY, chains=2, samples=3, draws=51, rng=0)
    assert any("only 6" in str(each.message) and "samples=26" in str(each.message) for each in caught)
    assert {each.filename for each in caught} == {__file__}
    assert len(galdens.sample_posterior(SURVEY, chains=2, samples=26, draws=51, rng=0).draws) == 51


def test_the_transforms_that_a_run_reports_are_those_that_ducc0_made(monkeypatch):
    calls = []

    def counted(function):
        return lambda **keywords: calls.append(keywords["lmax"]) or function(**keywords)

    for name in ("synthesis", "adjoint_synthesis"):
        monkeypatch.setattr(ducc0.sht, name, counted(getattr(ducc0.sht, name)))
    run, spent = Driver.run, []

    def watched(driver, *arguments, **keywords):
        calls.clear()
        before = driver.state.transforms
        run(driver, *arguments, **keywords)
        spent.extend([driver.state.transforms - before, len(calls)])

    monkeypatch.setattr(Driver, "run", watched)
    with ThreadPoolExecutor(2) as executor:
        galdens.sample_posterior(SURVEY, sampler="hmc", chains=2, samples=6, rng=0, executor=executor)
    assert spent[0] == spent[1] > 100


def test_a_run_that_ends_in_nan_says_so():
    with run_chains([SURVEY], RunSettings(chains=1, samples=1, rng=0)) as run, np.errstate(all="ignore"):
        position = run.driver.state.chains[0].position.copy()
        position[run.model.blocks["modes"].where] = np.nan
        (message,) = misfits(run.model, position, 0)
    assert "ended in NaN" in message and "mean map holds" not in message
