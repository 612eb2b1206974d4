import numpy as np
import pytest

from galdens import InputError
from galdens.course.library import read_notebook
from galdens.course.parameters import checked


@pytest.mark.parametrize(
    ("name", "given", "meant"),
    [
        ("weight", "1e-3", 0.001),
        ("weight", "2", 2.0),
        ("weight", np.float32(0.25), 0.25),
        ("size", "1e3", 1000),
        ("size", np.int64(-3), -3),
        ("size", "12345678901234567891", 12345678901234567891),
        ("flag", "false", False),
        ("flag", "True", True),
        ("flag", np.False_, False),
        ("prior", "none", None),
        ("prior", None, None),
        ("prior", "1e-4", 1e-4),
        ("label", "1e-3", "1e-3"),
        ("label", "None", "None"),
    ],
)
def test_values_mean_what_they_say(tiny, name, given, meant):
    value = checked(read_notebook(tiny), {name: given})[name]
    assert (value, type(value)) == (meant, type(meant))


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("size", "2.5"),
        ("size", "many"),
        ("size", True),
        ("size", "none"),
        ("size", "inf"),
        ("weight", "nan"),
        ("weight", ""),
        ("weight", [1.0]),
        ("flag", "maybe"),
        ("label", 3),
        ("output", "elsewhere"),
    ],
)
def test_wrong_values_are_refused_by_name(tiny, name, given):
    with pytest.raises(InputError, match=name):
        checked(read_notebook(tiny), {name: given})


def test_a_misspelt_name_gets_the_right_ones(tiny):
    with pytest.raises(InputError, match=r"did you mean weight\?.*size, weight, prior, flag, label"):
        checked(read_notebook(tiny), {"wieght": "1"})
