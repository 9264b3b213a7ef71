"""The files that releases 0.1.0 and 0.2.0 wrote keep opening. Never write them again.

Both releases were given the inputs that lie in ``release_0_2/files``. In their score caches, the
folder of those inputs was renamed ``/project``.
"""

import json
import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
import torch

import torchiqa
from tests.conftest import ROOT
from torchiqa.competition import Synthesis
from torchiqa.fitting import Model
from torchiqa.io import tables
from torchiqa.scoring.files import read_scores
from torchiqa.scoring.journal import Journal

FILES = {"0.1.0": ROOT / "tests/format_1/files", "0.2.0": ROOT / "tests/release_0_2/files"}
VALUES = json.loads((FILES["0.2.0"] / "values.json").read_text())
WRITTEN_AT = 1_000_000_000
"""The inputs' time of modification, by which an unfinished run knows them."""
KINDS = ["csv", "tsv", "json", "xlsx"]

both_releases = pytest.mark.parametrize("release", FILES)


@pytest.fixture
def release():
    return "0.2.0"


@pytest.fixture(autouse=True)
def copied(release, tmp_path, monkeypatch):
    """The test runs in a copy of the release's files, beside the inputs."""
    here = shutil.copytree(FILES[release], tmp_path / "files")
    shutil.copytree(FILES["0.2.0"].with_name("models"), tmp_path / "models")
    for name in (
        "d/a.png",
        "d/b.png",
        "r/a.png",
        "r/b.png",
        "d.y4m",
        "r.y4m",
        "face.png",
        "rated.csv",
    ):
        (here / name).parent.mkdir(exist_ok=True)
        shutil.copy(FILES["0.2.0"] / name, here / name)
        os.utime(here / name, (WRITTEN_AT, WRITTEN_AT))
    return here


@pytest.fixture(autouse=True)
def inside(cli, copied, monkeypatch):
    monkeypatch.chdir(copied)


def near(known, tolerance=1e-4):
    """Scores are float32, and a window's variance costs that up to three of its seven digits."""
    if isinstance(known, dict):
        return {key: near(value, tolerance) for key, value in known.items()}
    if isinstance(known, list):
        return [near(value, tolerance) for value in known]
    return pytest.approx(known, rel=tolerance, abs=1e-9) if isinstance(known, float) else known


def document(path):
    return json.loads(Path(path).read_text())


def assert_holds(found, known, tolerance=1e-4):
    """All that is known is found. A later release may add keys."""
    if isinstance(known, dict):
        for key, value in known.items():
            assert_holds(found[key], value, tolerance)
    elif isinstance(known, list):
        for ours, theirs in zip(found, known, strict=True):
            assert_holds(ours, theirs, tolerance)
    else:
        assert found == near(known, tolerance)


def images(name="a"):
    return [torchiqa.read_image(f"{folder}/{name}.png") for folder in "dr"]


@pytest.mark.parametrize("kind", KINDS)
def test_score_files(kind):
    found, specs = read_scores(Path(f"scores.{kind}")), document("scores.json")["metrics"]
    assert found.names == ["d/a.png", "d/b.png"]
    assert found.columns == near(
        {spec: [torchiqa.create(spec)(*images(n)).item() for n in "ab"] for spec in specs}
    )


@pytest.mark.parametrize("kind", ["csv", "tsv", "xlsx"])
def test_a_videos_table(kind, cli):
    def cells(name):
        table = tables.read_table(Path(name), lambda keys: "frame" in keys, "frame")
        return {heading: list(table.numbers(k)) for k, heading in enumerate(table.header)}

    cli("score", "d.y4m", "r.y4m", "-m", "psnr", "-m", "ssim", "-o", f"now.{kind}")
    assert cells(f"frames.{kind}")["frame"] == [0, 1, 2]
    assert_holds(cells(f"now.{kind}"), cells(f"frames.{kind}"))


def test_a_videos_json(cli):
    cli("score", "d.y4m", "r.y4m", "-m", "psnr", "-m", "ssim", "-o", "now.json")
    assert_holds(document("now.json"), document("frames.json"))


@both_releases
def test_an_unfinished_run(release, cli):
    ((entry,),) = Journal(Path("unfinished.csv")).read().values()
    stored = entry["scores"]
    done = cli("score", "d", "r", "-m", "psnr", "-m", "ssim", "-o", "unfinished.csv", "--resume")
    found = read_scores(Path("unfinished.csv"))
    assert found.names == ["d/a.png", "d/b.png"]
    assert {spec: scores[0] for spec, scores in found.columns.items()} == near(stored)
    # Format 2 knows which code made a row, and trusts no other.
    assert {"0.1.0": "earlier release are kept", "0.2.0": "scored again"}[release] in done.stderr
    assert not Path("unfinished.csv.partial").exists()


def test_an_unfinished_video(cli):
    output = Path("unfinished-frames.csv")
    stored = [entry["scores"] for (entry,) in Journal(output).read().values()]
    options = "-m", "psnr", "-m", "ssim", "--format", "json", "-o", output, "--resume"
    assert "scored again" in cli("score", "d.y4m", "r.y4m", *options).stderr
    frames = document(output)["frames"]
    assert (len(stored), len(frames)) == (2, 3)
    assert_holds(frames[:2], stored)


@both_releases
def test_the_score_cache(release, cli):
    folder = shutil.copytree("cache", os.environ["TORCHIQA_CACHE"], dirs_exist_ok=True)

    def rows():
        with closing(sqlite3.connect(Path(folder, "scores-1.sqlite"))) as store:
            return set(store.execute("SELECT metric, images, score FROM scores"))

    stored = rows()
    assert "not cached" not in cli("evaluate", "rated.csv", "-m", "psnr", "-m", "ssim").stderr
    # Other code scores anew, and keeps its rows beside the old ones.
    assert stored < rows()
    old, new = (sorted([*row[1:]] for row in some) for some in (stored, rows() - stored))
    assert new == near(old)


@pytest.mark.parametrize("spec", [key for key in VALUES if "model=" in key])
def test_fitted_models_and_options(spec, cli):
    name, _, path = spec.partition(":model=")
    model = Model.load(path)
    assert model.metric == name
    assert model.provenance
    cli("score", "d/a.png", "r/a.png", "-m", spec, "-o", "now.csv")
    assert list(read_scores(Path("now.csv")).columns.values()) == near([[VALUES[spec]]])


@pytest.mark.parametrize("name", ["rred", "wang05"])
def test_reduced_reference_features(name):
    metric = torchiqa.create(name)
    found = metric(images()[0], features=metric.load_features(f"{name}.npz"))
    assert found.item() == near(VALUES[name])


def test_a_saved_synthesis():
    run, known = Synthesis.load("synthesis.npz"), VALUES["synthesis"]
    assert (run.vary.spec, run.hold.spec) == ("ssim", "mse")
    assert (run.goals, run.origins) == (known["goals"], known["origins"])
    assert run.image.double().sum((1, 2, 3)).tolist() == near(known["sums"], 1e-6)
    for role in ("vary", "hold"):
        assert run.history[role].tolist() == near(known[role], 1e-6)
    history = run.run(3).history
    assert len(history["vary"]) == len(known["vary"]) + 3
    assert history["hold"][-1].tolist() == near(known["hold"][0])
    gain = history["vary"][-1] - torch.tensor(known["vary"][-1])
    assert gain[0] >= 0 >= gain[1]


def test_pairs_and_their_ratings(cli):
    """One file of ratings is laid out as the page saves it. The other is a filled-in sheet."""
    known = document("search/ranking/results.json")["tables"]
    shutil.rmtree("search/ranking")
    cli("rate", "search", "--ratings", "ratings")
    assert {row["ratings"] for row in known["rated"]} == {2}
    assert_holds(document("search/ranking/results.json")["tables"], known)
    cli("rate", "search")
    page = Path("search/rate.html").read_text()
    assert all(pair["code"] in page for pair in document("search/pairs.json")["pairs"])


@both_releases
def test_judges_and_the_results_that_they_gave(release, cli):
    judges = "--judges", "explored/judges.json"
    cli("explore", "exploration", "-m", "psnr", "-m", "ssim", *judges, "-o", "now")
    assert_holds(document("now/judges.json"), document("explored/judges.json") | {"version": 2})
    assert_results("now", "explored")


@both_releases
def test_an_exploration_folder_counts_as_finished(release, cli):
    def stamps():
        return {path: path.stat().st_mtime_ns for path in Path("exploration/face").iterdir()}

    before, manifest = stamps(), Path("exploration/manifest.csv").read_text()
    assert "seed 3" in cli("distort", "face.png", "-o", "exploration", status=2).stderr
    cli("distort", "face.png", "-o", "exploration", "--seed", 3)
    assert (stamps(), Path("exploration/manifest.csv").read_text()) == (before, manifest)


def assert_results(folder, stored, tolerance=1e-4):
    """No command reads ``results.json``. So a program that reads the old must read the new."""
    found, known = (document(Path(name, "results.json")) for name in (folder, stored))
    del known["notes"]
    for rows in known["tables"].values():
        for row in rows:
            row.pop("seconds", None)
            # These samples are of one photograph, which allows no verdict. See the changelog.
            row |= {key: "untested" for key, value in row.items() if value == "same"}
            # Its JPEG 2000 levels are one picture, which then counted against a metric.
            for key in row.keys() & {"L (Spearman)", "L (Kendall)", "jpeg2000"}:
                del row[key]
    assert_holds(found, known, tolerance)


@both_releases
def test_an_evaluations_results(release, cli):
    curve = ("--logistic", "free") if release == "0.1.0" else ()  # See the changelog.
    cli("evaluate", "rated.csv", "-m", "psnr", "-m", "ssim", *curve, "-o", "now")
    # A logistic that is fitted to 15 points magnifies the scores' rounding.
    assert_results("now", "evaluated", 1e-2)


def test_a_searchs_results(cli):
    """Its pairs were not alike, so only the fields stay. See the changelog."""
    options = "--levels", 2, "--width", 25, "--scale", "range", "--tolerance", 10
    cli("compete", "exploration", "-m", "psnr", "-m", "ssim", *options, "-o", "now")
    found, known = (document(Path(name, "results.json"))["tables"] for name in ("now", "search"))
    for key, rows in known.items():
        assert rows[0].keys() <= found[key][0].keys()
    found, known = (document(Path(name, "pairs.json")) for name in ("now", "search"))
    assert found["pairs"][0].keys() == known["pairs"][0].keys()
