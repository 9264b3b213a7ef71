"""A later call on a GPU repeats the first one's launches, and must give what a first call gives."""

import pytest

pytest.importorskip("triton")

from tests.contracts.test_package import python


@pytest.mark.parametrize("case", ["ssim", "l1 + ssim", "gmsd", "ms_ssim", "adm"])
def test_warm_calls_through_the_real_launcher(case):
    python("-m", "tests.kernels.warm_calls", case)
