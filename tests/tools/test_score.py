"""``torchiqa score``, ``map`` and ``list``, as a user runs them."""

import csv
import errno
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

import torchiqa
from tests.conftest import ALONE
from torchiqa import create, read_image
from torchiqa.io import images as image_files
from torchiqa.io.writing import write_image
from torchiqa.scoring.engine import Settings, score_files
from torchiqa.scoring.files import read_scores
from torchiqa.scoring.rows import Item

NAMES = ["plain", "with space, comma", "=1+1", "写真", "sub/inner", "Mixed"]


@pytest.fixture
def folders(cli, pair8):
    for index, name in enumerate(NAMES):
        for folder, images, kind in zip(("out", "ref"), pair8, ("png", "BMP"), strict=True):
            path = Path(folder, f"{name.lower() if folder == 'ref' else name}.{kind}")
            path.parent.mkdir(exist_ok=True)
            write_image(path, images[0, :, 9 * index :, :64][:, : 48 + index % 2])
    for stray in (".DS_Store", "._plain.png", "Thumbs.db"):
        Path("out", stray).write_bytes(b"\0")


def rows_of(text):
    return list(csv.DictReader(text.splitlines()))


def test_two_folders(cli, folders):
    rows = rows_of(
        cli("score", "out", "ref", "-m", "ssim", "-m", "gms+dd:alpha=0.3", "--format", "csv").stdout
    )
    assert list(rows[0]) == ["distorted", "reference", "ssim", "gms+dd:alpha=0.3"]
    assert len(rows) == len(NAMES)
    for row in rows:
        expected = create("ssim")(read_image(row["distorted"]), read_image(row["reference"]))
        assert float(row["ssim"]) == expected.item()
    assert cli("score", "out", "ref").stdout.splitlines()[-1].startswith("mean")


def test_json_holds_infinity_and_reads_back(cli, folders):
    cli("score", "out/plain.png", "out/plain.png", "-o", "scores.json")
    document = json.loads(Path("scores.json").read_text(), parse_constant=pytest.fail)
    assert document["mean"] == {"psnr": "Infinity", "ssim": 1}
    assert read_scores(Path("scores.json")).columns["psnr"] == [np.inf]


def test_a_column_of_infinities_and_gaps_reads_back(tmp_path):
    (tmp_path / "scores.csv").write_text("distorted,psnr,kind\na,inf,2x2\nb,,4x4\nc,,jp2\n")
    (column,) = read_scores(tmp_path / "scores.csv").columns.values()
    np.testing.assert_array_equal(column, [np.inf, np.nan, np.nan])


def test_a_formula_stays_text(cli, folders, monkeypatch):
    monkeypatch.chdir("out")
    cli("score", "=1+1.png", "../ref/=1+1.BMP", "-o", "scores.csv")
    assert rows_of(Path("scores.csv").read_text())[0]["distorted"] == "'=1+1.png"
    assert read_scores(Path("scores.csv")).names == ["=1+1.png"]


def test_each_bad_file_gets_one_line_and_the_rest_is_scored(cli, folders):
    Path("out/plain.png").write_bytes(Path("out/plain.png").read_bytes()[:900])
    write_image("out/Mixed.png", torch.rand(3, 20, 20))
    write_image("out/lonely.png", torch.rand(3, 20, 20))
    result = cli("score", "out", "ref", "--format", "csv", status=1)
    errors = [line for line in result.stderr.splitlines() if line.startswith("error")]
    assert sorted(line.split(": ")[1] for line in errors) == [
        "out/Mixed.png",
        "out/lonely.png",
        "out/plain.png",
    ]
    assert len(rows_of(result.stdout)) == len(NAMES) - 2


def test_a_suffix_is_suggested_and_pairs(cli, folders):
    Path("out/plain.png").rename("out/plain_x4.png")
    assert "--suffix=_x4" in cli("score", "out", "ref", status=1).stderr
    cli("score", "out", "ref", "--suffix=_x4")


def test_grey_against_grey_stored_as_rgb(cli, pair8):
    write_image("grey.png", pair8[1][0, :1])
    write_image("rgb.png", pair8[1][0, :1].expand(3, -1, -1))
    assert (
        rows_of(cli("score", "grey.png", "rgb.png", "--format", "csv").stdout)[0]["psnr"] == "inf"
    )


def test_a_tiny_picture_does_not_stop_a_blind_run(cli, folders, pair8):
    write_image("out/large.png", pair8[1][0])
    result = cli("score", "out", "-m", "niqe:model=builtin", "--format", "csv", status=1)
    assert [row["distorted"] for row in rows_of(result.stdout)] == ["out/large.png"]
    assert "too small for niqe" in result.stderr


@pytest.mark.parametrize(
    ("gate", "status"),
    [
        ("--fail-under=ssim=0.1", 0),
        ("--fail-under=ssim=0.99", 3),
        ("--fail-over=psnr=9", 3),
        ("--fail-over=9", 2),
    ],
)
def test_gates(gate, status, cli, folders):
    cli("score", "out", "ref", gate, status=status)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("out", "ref", "-o", "absent/scores.csv"), "no folder"),
        (("out", "ref", "-m", "ssmi"), "Did you mean ssim"),
        (("out", "absent"), "does not exist"),
        (("out",), "needs a reference"),
        (("out", "-m", "m3"), "torchiqa fit m3"),
        (("out", "ref", "--device", "abacus"), "not available"),
    ],
)
def test_a_mistake_gets_one_line_before_any_work(arguments, message, cli, folders, monkeypatch):
    monkeypatch.setattr(image_files, "decode", pytest.fail)
    (line,) = cli("score", *arguments, status=2).stderr.splitlines()
    assert message in line


def test_a_full_disk_leaves_the_earlier_result(cli, folders, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("scores.csv").write_text("earlier")
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert "No space" in cli("score", "out", "ref", "-o", "scores.csv", status=2).stderr
    assert Path("scores.csv").read_text() == "earlier"
    monkeypatch.setattr(image_files, "decode", pytest.fail)
    cli("score", "out", "ref", "-o", "scores.csv", "--resume")
    assert len(rows_of(Path("scores.csv").read_text())) == len(NAMES)


SLOW = """
import os, time
def error(x, y):
    for _ in x:
        print("scored", file=open("calls.txt", "a"))
        while os.path.exists("stall") and len(open("calls.txt").readlines()) > 3:
            time.sleep(0.05)
    return (x - y).abs().mean((1, 2, 3))
error.higher_is_better = False
"""


def test_a_killed_run_resumes(cli, folders):
    Path("slow_metric.py").write_text(SLOW)
    Path("stall").touch()
    arguments = [
        "score",
        "out",
        "ref",
        "-m",
        "slow_metric:error",
        "--workers=1",
        "--batch-size=1",
        "-o",
    ]
    process = subprocess.Popen(
        [sys.executable, "-m", "torchiqa", *arguments, "a.csv"], env=os.environ | ALONE
    )
    try:
        deadline = time.monotonic() + 120
        while sum(p.read_text().count("\n") for p in Path().glob("a.csv.partial/*")) < 3:
            assert process.poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.05)
    finally:
        process.kill(), process.wait()
    Path("stall").unlink(), Path("calls.txt").unlink()
    cli(*arguments, "a.csv", "--resume")
    assert Path("calls.txt").read_text().count("scored") == len(NAMES) - 3
    cli(*arguments, "b.csv")
    assert Path("a.csv").read_text() == Path("b.csv").read_text()
    assert not Path("a.csv.partial").exists()


def test_two_processes_write_the_same_file(cli, folders):
    arguments = ["score", "out", "ref", "-m", "ssim", "-m", "fsim", "-m", "piqe", "-o"]
    cli(*arguments, "one.csv")
    launcher = [
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node=2",
    ]
    command = [sys.executable, *launcher, "-m", "torchiqa", *arguments, "two.csv"]
    subprocess.run(command, check=True, env=os.environ | ALONE)
    assert Path("one.csv").read_text() == Path("two.csv").read_text()


def test_a_reference_is_decoded_once_and_a_large_batch_is_split(folders, monkeypatch):
    decoded, sizes, decode = [], [], image_files.decode

    def hungry(x, y):
        sizes.append(len(x))
        if len(x) > 2:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return (x - y).abs().mean((1, 2, 3))

    monkeypatch.setattr(
        image_files, "decode", lambda path, limit: decoded.append(path) or decode(path, limit)
    )
    items = [Item(Path("out/plain.png"), Path("ref/plain.BMP"))] * 16
    rows = list(score_files(items, [torchiqa.wrap(hungry, False)], Settings("cpu", workers=1)))
    assert decoded.count(Path("ref/plain.BMP")) == 1
    assert max(sizes) == 8
    assert [len(row.scores) for row in rows] == [1] * 16


@pytest.mark.parametrize("spec", ["ssim", "gms", "psnr", "adm"])
def test_map(spec, cli, folders):
    pair = ("out/plain.png", "ref/plain.BMP")
    cli("map", *pair, "-m", spec, "-o", "map.png")
    cli("map", *pair, "-m", spec, "-o", "map.npy")
    assert read_image("map.png").float().std() > 10
    if spec == "ssim":
        np.testing.assert_array_equal(
            np.load("map.npy"), create(spec).map(*map(read_image, pair))[0, 0]
        )


def test_list(cli):
    lines = {line.split()[0]: line for line in cli("list").stdout.splitlines() if line}
    assert set(torchiqa.list_metrics()) < set(lines)
    assert [name for name, line in lines.items() if "unverified" in line] == ["lpsi", "qac"]
