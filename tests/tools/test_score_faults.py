"""What could make a run over many files mislead: means, ranges, stale scores, names and crashes."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.conftest import ALONE
from torchiqa.io import atomic
from torchiqa.io import images as image_files
from torchiqa.io.writing import write_image
from torchiqa.scoring import journal
from torchiqa.scoring.files import read_scores
from torchiqa.scoring.rows import Item


@pytest.fixture
def folders(cli, pair8):
    for folder, images in zip("dr", pair8, strict=True):
        Path(folder).mkdir()
        write_image(f"{folder}/a.png", images[0, :, :64, :64])


def scores(cli, *more, status=0):
    done = cli("score", "d", "r", "--format=json", *more, status=status)
    return json.loads(done.stdout), done.stderr


def test_an_infinite_score_hides_no_other(folders, cli, pair8):
    write_image("d/a.png", 255 - pair8[1][0, :, :64, :64])
    for folder in "dr":
        Image.new("RGB", (16, 16)).save(f"{folder}/black.png")
    found, notices = scores(cli, "-m", "psnr", "--fail-under", 50, status=3)
    closest = 10 * np.log10(255**2 * 16 * 16 * 3)
    assert found["mean"]["psnr"] == pytest.approx((found["rows"][0]["psnr"] + closest) / 2)
    assert "1 identical pair(s)" in notices
    cli("score", "d/black.png", "r/black.png", "-m", "psnr", "--fail-under", 30)


def test_each_file_is_checked_against_its_range(folders, cli):
    levels = np.asarray(Image.open("r/a.png"))
    for k in range(40):
        for folder in "dr":
            peak = 1 if (k, folder) == (39, "d") else 255
            tifffile.imwrite(f"{folder}/z{k:02}.tif", levels / np.float32(peak), photometric="rgb")
    told = cli("score", "d", "r", "-m", "psnr", status=1).stderr
    (error,) = [line for line in told.splitlines() if "data_range" in line]
    assert error.startswith("error: d/z39.tif")


def test_a_background_must_be_a_colour(folders, cli):
    assert "must be a colour" in cli("score", "d", "r", "--background", "dark", status=2).stderr


def test_files_that_are_passed_over_are_counted(folders, cli):
    np.save("d/a.npy", np.zeros((4, 4)))
    Path("d/raw.nef").write_bytes(b"raw")
    assert "2 image file(s) in d were passed over" in scores(cli)[1]


def test_a_file_too_large_for_memory_spoils_only_its_row(folders, cli, monkeypatch):
    def decode(path, *more):
        if path.name == "big.png":
            raise MemoryError
        return real(path, *more)

    for folder in "dr":
        Image.new("L", (16, 16)).save(f"{folder}/big.png")
    real = image_files.decode
    monkeypatch.setattr(image_files, "decode", decode)
    found, errors = scores(cli, status=1)
    assert (len(found["rows"]), errors.count("does not fit in memory")) == (1, 1)


@pytest.mark.parametrize("kind", ["csv", "tsv", "json", "xlsx"])
def test_any_name_reads_back_from_any_format(kind, folders, cli):
    names = ["a.png", "c\rr.png", "l\nf.png", os.fsdecode(b"caf\xe9.png"), "é,\t.png", "=1.png"]
    for name in names[1:]:
        Path("d", name).write_bytes(Path("d/a.png").read_bytes())
    os.chdir("d")
    cli("score", ".", "../r/a.png", "-m", "psnr", "-o", f"../s.{kind}")
    found = read_scores(Path(f"../s.{kind}"))
    assert sorted(found.names) == sorted(names)
    assert len(set(found.columns["psnr"])) == 1
    start = {"csv": b"distorted,", "tsv": b"distorted\t", "json": b"{", "xlsx": b"PK"}[kind]
    assert Path(f"../s.{kind}").read_bytes().startswith(start)


def test_a_format_that_is_not_written_is_refused(folders, cli):
    assert ".xlsx" in cli("score", "d", "r", "-o", "s.parquet", status=2).stderr


def test_edited_code_is_scored_anew(folders, cli, monkeypatch):
    Path("pkg").mkdir()
    Path("pkg/__init__.py").write_text("from pkg.net import Net")
    monkeypatch.setattr(journal.Journal, "clear", lambda *_: False)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for factor in (1, 2):
        Path("pkg/net.py").write_text(f"def Net(x, y): return x.mean((1, 2, 3)) * 0 + {factor}")
        cli("score", "d", "r", "-m", "pkg:Net:higher_is_better=true", "-o", "s.csv", "--resume")
        assert list(read_scores(Path("s.csv")).columns.values()) == [[factor]]
        del sys.modules["pkg"], sys.modules["pkg.net"]


def test_resuming_keeps_rows_of_format_1_but_none_under_other_options(folders, cli):
    key = journal.dated_key_of(Item(Path("d/a.png"), Path("r/a.png")))
    for options, kept in (((), True), (("--background", "black"), False)):
        Path("s.csv.partial").mkdir()
        line = {"version": 1, "key": key, "scores": {"psnr": 7}}
        Path("s.csv.partial/a.jsonl").write_text(json.dumps(line))
        done = cli("score", "d", "r", "-m", "psnr", "-o", "s.csv", "--resume", *options)
        assert (read_scores(Path("s.csv")).columns["psnr"] == [7]) == kept
        assert ("earlier release" if kept else "scored again") in done.stderr


def test_a_killed_write_is_cleared_and_a_running_one_is_not(folders, cli):
    (dead := Path(f".{'a' * 32}.tmp")).write_text("half")
    (other := Path(".notes.tmp")).write_text("mine")
    with atomic._draft(Path()) as (live, file):
        file.write(b"half"), file.flush()
        cli("score", "d", "r", "-o", "s.csv", "--resume")
        assert [path.exists() for path in (dead, other, live)] == [False, True, True]


def test_help_prints_on_any_console():
    environment = os.environ | ALONE | {"PYTHONIOENCODING": "cp1252"}
    command = [sys.executable, "-m", "torchiqa", "compete", "--help"]
    assert b"--resume" in subprocess.run(command, env=environment, capture_output=True).stdout


@pytest.mark.filterwarnings("ignore")
def test_a_lone_rank_says_what_it_waits_for(folders, cli, monkeypatch):
    import time

    from torchiqa.scoring import sharding

    def join(*_, **__):
        time.sleep(0.3)
        raise RuntimeError("the address is in use")

    for key, value in {"RANK": "1", "WORLD_SIZE": "4", "MASTER_ADDR": "localhost"}.items():
        monkeypatch.setenv(key, value)
    monkeypatch.setattr(sharding, "_PATIENCE", 0.01)
    monkeypatch.setattr(sharding.distributed, "init_process_group", join)
    notice, error = cli("score", "d", "r", status=2).stderr.splitlines()
    assert "Waiting for the other processes. WORLD_SIZE is 4" in notice
    assert "set WORLD_SIZE=1" in error
