"""The scripts that look for faults must be able to find one."""

import numpy as np
import pytest

import jaxcop as jc
from experiments import accelerator, soak


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([[2.5, -0.5], [-0.5, 2.5]], "a density of -0.5"),
        ([[1.5, 1.0], [0.5, 1.0]], "a margin that is off by 0.25"),
        ([[np.nan, 1.0], [1.0, 1.0]], "coefficients that are not finite"),
        ([[1.5, 0.5], [0.5, 1.5]], None),
    ],
)
def test_the_soak_names_what_is_invalid(cells, message):
    assert soak.fault(jc.Copula(np.array(cells), (jc.Checkerboard(2),) * 2), "float64") == message


@pytest.mark.slow
def test_a_short_soak_passes(capsys):
    assert soak.main(["--fits", "24", "--estimators", "checkerboard", "--dtypes", "float32"]) == 0
    assert "| checkerboard | float32 | 24 | 0 | 0 |" in capsys.readouterr().out


def test_the_device_check_notices_lost_digits_and_nan(capsys):
    name = "gradient of the likelihood"
    expected = {f"{name}|{dtype}|0": np.array([1.0, 2.0]) for dtype in ("float32", "float64")}
    assert accelerator.report([name], expected, expected)
    for wrong in ([1.001, 2.0], [np.nan, 2.0]):
        found = expected | {f"{name}|float32|0": np.array(wrong)}
        assert not accelerator.report([name], found, expected)
    assert capsys.readouterr().out.count("DIFFERS") == 2


@pytest.mark.slow
def test_a_survey_of_eight_mixed_columns_with_gaps_gives_a_model():
    seed = next(seed for seed in range(6, 999, 19) if soak.frame(seed).shape == (340, 8))
    assert soak.frame(seed).isna().any(axis=None)
    assert soak.try_a_frame(seed, "float64") == (340, True, None)
