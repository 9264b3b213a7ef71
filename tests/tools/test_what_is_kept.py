"""Means are monotone, and what is stored is of what was read."""

import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from tests import clips
from tests.programs import Scored
from torchiqa import create
from torchiqa.io import images as image_files
from torchiqa.scoring import files, journal
from torchiqa.scoring.cache import score_columns
from torchiqa.scoring.rows import Item, Row
from torchiqa.video.results import _pooled

DECIBELS = st.floats(0, 200) | st.just(np.inf)


@given(st.lists(st.tuples(DECIBELS, DECIBELS), min_size=1, max_size=5))
def test_a_better_image_never_makes_a_summary_worse(pairs):
    found = []
    for scores in ([min(pair) for pair in pairs], [max(pair) for pair in pairs]):
        rows = [Row(Item("d"), {"psnr": score}, ceiling=90) for score in scores]
        found.append(
            [
                *files.means(rows, [create("psnr")]).values(),
                *_pooled(np.array(scores), 90).values(),
            ][:-1]
        )
    assert all(worse <= better + 1e-9 for worse, better in zip(*found, strict=True))


def test_a_perfect_frame_beats_the_closest_that_differs(cli):
    black, grey = np.zeros((16, 16), "u1"), np.full((16, 16), 99, "u1")
    nearly = black.copy()
    nearly[0, 0] = 1
    for name, first in (("r", None), ("a", black), ("b", nearly)):
        frames = [[black], [grey]] if first is None else [[first], [grey + 3]]
        Path(f"{name}.y4m").write_bytes(clips.y4m(frames, "mono"))
    a, b = (Scored(cli, f"{name}.y4m", "r.y4m", "-m", "psnr") for name in "ab")
    assert b["psnr_y"] - 1e-4 <= a["psnr_y"] < np.inf and "identical" in a.told


def test_a_nan_fails_a_gate(cli):
    Path("mine.py").write_text("def f(x, y): return (x.mean((1, 2, 3)) - 0.5).sqrt()")
    Path("r.y4m").write_bytes(clips.y4m([[np.full((8, 8), v, "u1")] for v in (0, 255)], "mono"))
    gated = "-m", "mine:f:higher_is_better=true", "--fail-under", 0.1
    assert "failed: frame 0" in Scored(cli, "r.y4m", "r.y4m", *gated, status=1).told


def save(path, level, alpha=255):
    """Always with one size and time."""
    Path(path).parent.mkdir(exist_ok=True)
    Image.new("RGBA", (16, 16), (level, level, level, alpha)).save(path, "TGA")
    os.utime(path, (10**9, 10**9))


@pytest.fixture
def unfinished(cli, monkeypatch):
    """Runs leave their rows behind, as if they were killed."""
    save("d/a.tga", 90, 200), save("r/a.tga", 100)

    def run(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(journal.Journal, "clear", lambda *_: False)
            return cli("score", *arguments)

    return run


def test_a_file_that_changes_during_a_run_poisons_no_cache(cli, monkeypatch):
    save("d.tga", 90), save("r.tga", 100)
    items, decode = [Item(Path("d.tga"), Path("r.tga"))], image_files.decode
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="changed during"):
        patch.setattr(image_files, "decode", lambda *given: save("d.tga", 0) or decode(*given))
        score_columns(items, [create("l1")])
    for level in (90, 0):
        save("d.tga", level)
        assert score_columns(items, [create("l1")])[0].scores == pytest.approx(100 - level)


def test_a_cached_score_keeps_its_notices_under_any_name(cli, monkeypatch):
    for name in ("d.tga", "copy.tga"):
        save(name, 90, 200), save("r.tga", 100)
        with pytest.warns(UserWarning, match=f"^{name}: has transparency"):
            score_columns([Item(Path(name), Path("r.tga"))], [create("l1")])
        monkeypatch.setattr(image_files, "decode", pytest.fail)


def test_a_resumed_row_is_of_the_same_bytes_and_keeps_its_notices(unfinished, cli, monkeypatch):
    command = "d", "r", "-m", "l1", "-o", "s.csv", "--resume"
    first = unfinished(*command).stderr
    with monkeypatch.context() as patch:
        patch.setattr(image_files, "decode", pytest.fail)
        assert "has transparency" in first and "has transparency" in unfinished(*command).stderr
    save("d/a.tga", 99)
    cli("score", *command)
    assert files.read_scores(Path("s.csv")).columns["l1"] == [pytest.approx(1)]
    assert not Path("s.csv.partial").exists()


def test_a_resumed_frame_is_of_the_same_planes(unfinished, cli):
    def write(name, *levels):
        Path(name).write_bytes(clips.y4m([[np.full((8, 8), v, "u1")] for v in levels], "mono"))
        os.utime(name, (10**9, 10**9))

    write("d.y4m", 1, 2), write("r.y4m", 0, 0)
    unfinished("d.y4m", "r.y4m", "-m", "l1", "-o", "s.csv")
    write("d.y4m", 1, 7)
    cli("score", "d.y4m", "r.y4m", "-m", "l1", "-o", "s.csv", "--resume")
    assert np.loadtxt("s.csv", delimiter=",", skiprows=1)[:, 1] == pytest.approx([1, 7])


@pytest.mark.parametrize(
    "other", [("d", "r", "-m", "mse"), ("r", "d", "-m", "l1"), ("d", "r", "-m", "l1", "--stored")]
)
def test_a_finished_run_keeps_another_runs_rows(other, unfinished, cli):
    unfinished(*other, "-o", "s.csv")
    kept = journal.Journal(Path("s.csv")).read()
    assert "another run" in cli("score", "d", "r", "-m", "l1", "-o", "s.csv").stderr
    assert journal.Journal(Path("s.csv")).read() == kept
