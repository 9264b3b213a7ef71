"""The compiler against torch, on edge values and as many random formulas as ``TORCHIQA_CASES``."""

import os
from unittest import mock

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import torchiqa
from tests.kernels import random_formulas as formulas
from torchiqa.kernels.user import running

CASES = int(os.environ.get("TORCHIQA_CASES", "30"))
DTYPES = torch.float32, torch.float64


@pytest.fixture(autouse=True, scope="module")
def unchecked():
    """The check would hand a formula that is compiled wrongly to torch."""
    with mock.patch.object(running, "check"):
        yield


@settings(max_examples=CASES)
@given(formulas.EXACT, st.sampled_from(DTYPES))
@example("x * x - y * y", torch.float32)
@example("0 - x / 2", torch.float32)
@example("(y <= y) * (x / y) - x / y", torch.float32)
@example("(x / y)[:, :1] * 1", torch.float64)
def test_arithmetic_gives_torchs_very_bits(text, dtype):
    formulas.compare(text, dtype, exact=True)


@settings(max_examples=CASES // 2 + 1)
@given(formulas.CURVED, st.sampled_from(DTYPES))
def test_curves_of_random_formulas(text, dtype):
    formulas.compare(text, dtype, exact=False)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("curve", formulas.CURVES)
def test_each_curve_over_the_whole_range(curve, dtype):
    formulas.compare(curve.format("x"), dtype, exact=False)


@settings(max_examples=CASES // 6 + 1)
@given(formulas.filtered(), st.sampled_from([(2, 2, 5, 19), (1, 1, 5, 19)]), st.booleans())
def test_filters_in_random_formulas(text, shape, summed):
    formula = formulas.formula_of(text)
    inputs = [torch.rand(size, dtype=torch.float64) for size in ((2, 2, 5, 19), shape)]
    found = formulas.outcome(torchiqa.fused(formula), inputs, summed=summed)
    plain = (lambda x, y: formula(x, y).sum((2, 3))) if summed else formula
    torch.testing.assert_close(found, formulas.outcome(plain, inputs))


def emulated(text, dtype, exact):
    pytest.importorskip("triton")
    from tests import ptx

    with ptx.emulated() as launches:
        formulas.compare(text, dtype, exact)
    assert launches


@settings(max_examples=CASES // 8 + 1)
@given(formulas.EXACT, st.sampled_from(DTYPES))
@example("x * x - y * y + 0.1 / x", torch.float32)
def test_arithmetic_in_cuda_code(text, dtype):
    emulated(text, dtype, exact=True)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("curve", formulas.CURVES[:6] + formulas.CURVES[-1:])
def test_curves_in_cuda_code(curve, dtype):
    emulated(curve.format("x"), dtype, exact=False)
