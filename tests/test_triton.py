"""The Triton kernels without a GPU: run in the interpreter, and compiled ahead of time.

Triton reads its mode at import, so each runs in a process of its own.
"""

import os
import subprocess
import sys

import pytest

from tests.conftest import ROOT

pytest.importorskip("triton")

INTERPRET = """
import torch
from torchiqa.kernels import loading
loading._check = lambda *_: None  # The cases check more, and the interpreter is slow.
from tests.kernel_cases import CASES, compare, compare_formula, compare_metric
for case in CASES:
    if case.startswith({prefix!r}):
        print(case, flush=True)
        compare(case, (1, 3 if "grey" in case else 1, 13, 27), "strided")
{more}
"""
MORE = {
    "ssim_map": "compare('ssim_narrow', (1, 1, 50, 129), dtype=torch.float64)",
    "ssim_mean": "compare('ssim_mean-0', (1, 2, 12, 15), 'channels_last', weighted=True)",
    ("ssim_l1", "ssim_box", "ssim_scales"): "",
    ("gms", "mse", "shrink", "grey", "filter"): "compare('gms-1', (2, 3, 9, 31), 'channels_last')",
    "wavelet": """
compare_formula((2, 3, 9, 31), True)
compare_formula((2, 3, 9, 31), False, dtype=torch.float64)
compare_metric("adm", (1, 3, 21, 35))
""",
}


def run(*arguments, **environment):
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=ROOT,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done.stdout


@pytest.mark.parametrize("prefix", MORE, ids=str)
def test_interpreter_agrees_with_portable(prefix):
    program = INTERPRET.format(prefix=prefix, more=MORE[prefix])
    assert run("-c", program, TRITON_INTERPRET="1", TORCHIQA_INTERPRET_TRITON="1")


@pytest.mark.parametrize("architecture", [75, 80, 90, 120])
def test_compiles_ahead_of_time(architecture):
    output = run("-m", "benchmarks.cuda_counts", "--architecture", str(architecture))
    rows = [
        line.split("|") for line in output.splitlines() if line.startswith(f"| sm_{architecture}")
    ]
    assert len(rows) >= 8
    if architecture in (80, 90):
        assert {row[-2].strip() for row in rows} == {"0"}, output  # Bytes spilled.
