"""The algorithms load no reader, and depend on no file. import-linter holds the rest of the layers."""

import os

import numpy as np
import pytest

import galdens
from galdens.dust import DUST
from galdens.methods.registry import METHODS
from galdens.simulate import mock_survey

QUICK = {"posterior": {"chains": 1, "samples": 5, "rng": 0}, "augment": {"imputations": 2, "rng": 0}}
FOUR_METHODS = f"""
import sys
import galdens
from galdens.methods.registry import METHODS
survey = galdens.simulate.mock_survey(4, mean_count=30, rng=0).survey
for name, method in METHODS.items():
    method(survey, workers=1, **{QUICK}.get(name, {{}}))
print(*sys.modules)
"""


def test_the_four_methods_load_no_reader_and_no_downloader(run_python):
    done = run_python(FOUR_METHODS)
    loaded = done.stdout.split()
    assert "galdens.dust" in loaded, done.stderr
    unwanted = ("galdens.io", "galdens.batch", "galdens.plots", "pooch", "requests")
    assert [name for name in loaded if name.startswith(unwanted)] == []


def test_a_damaged_dust_map_costs_only_its_null_test(tmp_path, monkeypatch):
    survey = mock_survey(8, mean_count=30, rng=0).survey
    monkeypatch.setenv("GALDENS_DATA", os.fspath(tmp_path))
    without = galdens.wiener_filter(survey).mean
    (tmp_path / DUST).write_bytes(b"SIMPLE  = and no more")
    with pytest.warns(galdens.DataWarning, match="dust map .* is damaged"):
        np.testing.assert_array_equal(galdens.wiener_filter(survey).mean, without)


@pytest.mark.filterwarnings("ignore::galdens.ConvergenceWarning")
@pytest.mark.parametrize("name", METHODS)
def test_every_method_warns_of_a_hot_pixel_at_the_users_line(name):
    counts = np.random.default_rng(0).poisson(50, 768)
    counts[100] = 5000
    with pytest.warns(galdens.DataWarning, match="far more") as caught:
        METHODS[name](galdens.Survey(counts, np.ones(768)), workers=1, **QUICK.get(name, {}))
    assert {each.filename for each in caught if "far more" in str(each.message)} == {__file__}
