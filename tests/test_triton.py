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
from tests.kernel_cases import CASES, compare
for case in CASES:
    if case.startswith({prefix!r}):
        print(case, flush=True)
        compare(case, (1, 3 if "grey" in case else 1, 23, 27), "strided")
{more}
"""
MORE = {
    "ssim_map": "compare('ssim_map-2', (1, 1, 51, 131), dtype=torch.float64)",
    "ssim_mean": "compare('ssim_mean-0', (2, 2, 13, 15), 'channels_last', weighted=True)",
    ("ssim_l1", "ssim_box", "ssim_scales"): "",
    ("gms", "mse", "shrink", "grey", "filter"): "compare('gms-1', (2, 3, 9, 31), 'channels_last')",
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
