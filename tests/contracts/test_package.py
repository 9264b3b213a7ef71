"""The package as a whole: its wheel, its imports and its stored formats."""

import csv
import os
import re
import subprocess
import sys

import pytest
import torch

from tests.conftest import ALONE, ROOT
from tests.metrics.test_authors_values import expected
from torchiqa import create
from torchiqa.competition import Synthesis
from torchiqa.scoring.files import read_scores

FORMAT_1 = ROOT / "tests" / "format_1"


def python(*arguments, **options):
    options = {"env": os.environ | ALONE, "capture_output": True, "text": True} | options
    done = subprocess.run([sys.executable, *map(str, arguments)], **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def test_torchs_private_names_are_in_one_file():
    pattern = r"torch\.(\w+\.)*_[A-Za-z]|_forward_hooks|_is_zerotensor|_current_level|_dynamo"
    found = [p.name for p in (ROOT / "torchiqa").rglob("*.py") if re.search(pattern, p.read_text())]
    assert found == ["torch_internals.py"]


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (("-m", "torchiqa", "--help"), {"torch", "numpy"}),
        (
            ("-c", "import torchiqa; torchiqa.create('ssim').as_loss()"),
            {
                "numba",
                "triton",
                "torch._dynamo",
                "matplotlib",
                "pandas",
                "scipy",
                "sklearn",
                "kornia",
                "torchvision",
            },
        ),
    ],
)
def test_starting_loads_nothing_heavy(arguments, unwanted):
    lines = python("-X", "importtime", *arguments).stderr.splitlines()
    loaded = {line.rpartition("|")[2].strip() for line in lines}
    assert "torchiqa" in loaded
    assert not loaded & unwanted


def test_the_wheel_gives_the_authors_numbers_outside_the_checkout(shared, tmp_path):
    python("-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT)
    site = tmp_path / "site"
    python("-m", "pip", "install", "--no-deps", "--no-index", "-t", site, *tmp_path.glob("*.whl"))
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    check = (
        "import torchiqa; torchiqa.create('qac:model=builtin').prepare(); print(torchiqa.__file__)"
    )
    assert python("-c", check, **outside).stdout.startswith(str(site))
    assert (site / "torchiqa/report/page.html").exists()
    folders = [shared / "reference/tid2013-pairs" / side for side in ("distorted", "reference")]
    metrics = [f"--metric={name}:backend=fused" for name in ("ssim", "ms_ssim", "gmsd")]
    done = python(
        site / "bin/torchiqa",
        "score",
        *folders,
        *metrics,
        "--preset=paper",
        "--format=csv",
        **outside,
    )
    rows = list(csv.DictReader(done.stdout.splitlines()))
    for name in ("ssim", "ms_ssim", "gmsd"):
        scores = [float(row[f"{name}:preset=paper"]) for row in rows]
        assert scores == pytest.approx(expected(shared, name), abs=1e-4)


def test_files_of_format_1_keep_opening(pair8):
    """Never write these files again: each later format adds a folder of its own."""
    csv_file, json_file = (read_scores(FORMAT_1 / f"scores.{kind}") for kind in ("csv", "json"))
    assert (csv_file.names, csv_file.columns) == (json_file.names, json_file.columns)
    assert csv_file.columns["psnr"] == [pytest.approx(28.4406, abs=1e-3), float("inf")]
    wang05 = create("wang05")
    side = wang05.load_features(FORMAT_1 / "features.npz")
    torch.testing.assert_close(wang05(pair8[0], features=side), wang05(*pair8))
    run = Synthesis.load(FORMAT_1 / "synthesis.npz").run(5)
    assert len(run.history["vary"]) == 11
    assert create("biqi", model=FORMAT_1 / "model.npz")(pair8[0]).item() == pytest.approx(
        40.379, abs=0.01
    )
