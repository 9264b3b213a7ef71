"""``make gpu-check``, rehearsed without a GPU."""

import json
import os
import subprocess
import sys
import time

import pytest
import torch

pytest.importorskip("triton")

import torchiqa
from benchmarks.gpu import __main__ as check
from benchmarks.gpu import worker
from tests import ptx
from tests.conftest import ALONE, ROOT

MAY_SKIP = ("lpips", "fused-ssim", "the authors' values")
OPTIONAL = "scipy pywt sklearn imagecodecs tifffile simplejpeg typer rich matplotlib skimage"


def python(*arguments):
    options = {"cwd": ROOT, "env": os.environ | ALONE, "capture_output": True, "text": True}
    return subprocess.run([sys.executable, *map(str, arguments)], **options)


def test_a_rehearsal_passes_every_stage_and_gives_tables(tmp_path):
    done = python("-m", "benchmarks.gpu", "--rehearse", "--patience=9", "-o", tmp_path / "r.json")
    assert done.returncode == 0, done.stdout + done.stderr
    stages = json.loads((tmp_path / "r.json").read_text())["stages"]
    assert list(stages) == list(check.SECONDS)
    for row in (row for rows in stages.values() for row in rows):
        assert row["status"] == "passed" or any(name in row["name"] for name in MAY_SKIP), row
    done = python("-m", "benchmarks.gpu.tables", tmp_path / "r.json")
    assert all(part in done.stdout for part in ("the emulator", "× pytorch-msssim", "`psnr`"))
    done = python("-m", "benchmarks.gpu.tables", tmp_path / "r.json", "--write")
    assert done.returncode and "not a GPU's" in done.stderr


def test_the_limits_add_up_to_under_eight_minutes():
    assert len(check.SECONDS) == 8
    assert sum(check.SECONDS.values()) < 8 * 60


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_without_a_gpu_it_says_so(tmp_path):
    done = python("-m", "benchmarks.gpu", "-o", tmp_path / "r.json")
    assert done.returncode and "needs an NVIDIA GPU" in done.stderr
    assert not (tmp_path / "r.json").exists()


def test_it_needs_few_packages(tmp_path):
    program = f"import sys; sys.modules.update(dict.fromkeys({OPTIONAL.split()}))\n"
    program += "import benchmarks.gpu.__main__, benchmarks.gpu.worker as w, torchiqa\n"
    program += "torchiqa.create('adm'); sys.exit(w.main())"
    done = python("-c", program, "jobs", tmp_path / "log", "--rehearse", "--after=1")
    assert done.returncode == 0, done.stdout + done.stderr
    rows = check._read(tmp_path / "log")[1]
    assert [row["status"] for row in rows] == ["passed", "passed", "skipped"]
    assert "scipy" in rows[-1]["reason"]


def test_a_fallback_is_a_failure():
    def refuse(launch):
        raise RuntimeError("no build")

    with ptx.cuda_route(refuse):
        found = worker.outcome(lambda: torchiqa.create("mse:color=y709")(*torch.rand(2, 3, 8, 8)))
    assert found["status"] == "failed"
    assert "no build" in found["reason"]


WORKER = """
import json, os, sys, time
names = ["fine", "dies", "next", "hangs", "never"][int(sys.argv[2].partition("=")[2]):]
with open(sys.argv[1], "a", buffering=1) as log:
    print(json.dumps(names), file=log)
    for name in names:
        os.abort() if name == "dies" else time.sleep(60 * (name == "hangs"))
        print(json.dumps({"name": name, "status": "passed"}), file=log)
"""


def test_a_crash_or_a_hang_loses_no_other_row():
    seen = []
    rows = check.run_stage([sys.executable, "-c", WORKER], time.monotonic() + 5, seen.append)
    assert [row["status"] == "passed" for row in rows] == [True, False, True, False, False]
    assert "ended with status" in rows[1]["reason"]
    assert rows[3]["reason"] == "time ran out"
    assert rows[:3] in seen
