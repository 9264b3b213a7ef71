"""Tests keep their error rate, a metric that runs backwards never wins, and copies stay together.

The simulations are short runs of ``benchmarks/verdicts.py``.
"""

import json
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageOps
from scipy import io as matlab
from scipy import stats

from benchmarks import verdicts
from torchiqa import data
from torchiqa.competition import Attack, group_mad
from torchiqa.evaluation import Database, Entry, comparisons, evaluate, load_database, plots
from torchiqa.evaluation.download import Download
from torchiqa.evaluation.layouts import LAYOUTS
from torchiqa.fitting import splits, training
from torchiqa.io.tables import to_csv

HARD = verdicts.World(20, 0.9)


@pytest.mark.parametrize(
    ("simulate", "setting", "size", "trials"),
    [
        (verdicts.on_one_database, HARD, 4, 50),
        (verdicts.over_cases, HARD, 5, 60),
        (verdicts.after_a_fit, HARD, 3, 200),
        (verdicts.after_a_fit, HARD, 25, 100),
        (verdicts.among_raters, verdicts.PANELS[0], 2, 50),
        (verdicts.among_raters, verdicts.PANELS[1], 5, 50),
    ],
)
def test_no_test_errs_much_more_than_it_says(simulate, setting, size, trials):
    found, most = (
        verdicts.rates(simulate(setting, size, trials)),
        stats.binom.isf(0.01, trials, 0.05),
    )
    assert found.pop("(The papers' F-test alone)", 1) > 0.3
    assert max(found.values()) <= most / trials, found


def test_a_real_difference_is_found():
    generator = np.random.default_rng(0)
    groups, ratings, (good, poor) = verdicts.study(generator, verdicts.WORLDS[1], 10)
    poor = poor * generator.lognormal(0, 0.5, len(poor))
    first, second = verdicts.results(groups, ratings, [good, poor])
    a, b = first.overall, second.overall
    assert (a.resampled["srcc"] - b.resampled["srcc"]).verdict() == 1
    assert (comparisons.f_verdict(a, b), comparisons.f_verdict(b, a)) == ("better", "worse")
    assert comparisons.lead([a] * 5, [b] * 5, "plcc") < 0.01
    assert second.intervals[0] > 0.3
    assert splits.mean_limits([0.05, 0.06, 0.04, 0.07, 0.05], 25)[0] > 0


def rated_table(name, heading="mos", **noise):
    """Five photographs under two distortions. Each column is the ratings plus so much noise."""
    generator = np.random.default_rng(len(name))
    ratings = generator.uniform(1, 5, 40)
    rows = [
        [f"{name}{n}.png", f"{name}-{n % 5}.png", "ab"[n % 2], ratings[n], 0.5] for n in range(40)
    ]
    header = ["distorted", "reference", "type", heading, "deviation"]
    Path(f"{name}.csv").write_text(to_csv([header, *rows]))
    scores = np.transpose([ratings + generator.normal(0, s, 40) for s in noise.values()]).tolist()
    rows = [[row[0], *own] for row, own in zip(rows, scores, strict=True)]
    Path(f"{name}-scores.csv").write_text(to_csv([["distorted", *noise], *rows]))
    return f"{name}.csv", "--scores", f"{name}-scores.csv"


def test_a_metric_that_runs_backwards_never_wins(cli):
    given = [word for name in ("a", "bb") for word in rated_table(name, back=0.1, weak=1, poor=2)]
    stated = ("--lower", "back", "--higher", "weak", "--lower", "poor", "--baseline", "back")
    shown = ("--figures", "srcc,krcc,plcc,rmse", "--votes", 20, "-o", "r")
    assert "against the ratings" in cli("evaluate", *given, *stated, *shown).stderr
    tables = json.loads(Path("r/results.json").read_text())["tables"]
    bold = [
        line.split()[0] for line in Path("r/paper.tex").read_text().splitlines() if "bf" in line
    ]
    assert bold == ["weak"]
    assert Path("r/index.html").read_text().count('class="best"') == 11
    for key, rows in tables.items():
        for row in rows:
            name = row.get("metric") or row.get("name") or row.get("first")
            assert "same" not in row.values()
            if name in ("back", "poor"):
                assert "better" not in row.values(), key
                assert not row.get("PLCC"), key
                assert row.get("AUC different/similar") is None
            if name in ("back", "poor") and key.startswith("t-test"):
                assert [row[other] for other in ("back", "weak", "poor")] == [None] * 3
            assert row.get("SRCC gain, %") is None
    words = [row["first is"] for key in tables if "bootstrap" in key for row in tables[key]]
    assert words == ["worse", "both backwards", "better"] * 2
    figure = plots.heat_maps(("a", [1]), ("b", [1, 2]), {"x": [[-0.2, -0.9]], "y": [[0.2, -0.9]]})
    assert [len(axes.lines) for axes in figure.axes[:2]] == [0, 1]


def test_a_direction_that_nobody_gave_hides_nothing(cli):
    given = rated_table("a", "score", back=0.1, weak=1)
    stated = ("--lower", "back", "--higher", "weak")
    assert "disagree" in cli("evaluate", *given, *stated, status=2).stderr
    rated_table("a", mine=0.1), rated_table("bb", "dmos", mine=1)
    databases = [load_database(f"{name}.csv", images=False) for name in ("a", "bb")]
    found = evaluate(databases, score_files=["a-scores.csv", "bb-scores.csv"], resamples=0)
    assert np.sign(found.across("mine")).tolist() == [1, -1]


def test_attacks_that_backfire_win_nothing():
    ratings = {"ab": -90, "ac": -90, "ba": 5, "ca": 5, "bc": 60, "cb": 60}
    pairs = [Attack(*duel, 1, 0, 1, 1.0) for duel in permutations("abc", 2)]
    found = group_mad(pairs, [[ratings[p.attacker + p.defender] for p in pairs]] * 9)
    assert found.backwards.tolist() == [name == "a" for name in found.names]
    assert np.isnan(found.by_resistance.scores[found.backwards]).all()
    assert found.by_resistance.verdicts[found.backwards].max() == 0


@pytest.fixture
def photos(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ("astronaut", "coffee", "chelsea", "camera")
    return [Image.open(data.photograph(name)).reduce(3) for name in names]


def test_copies_of_a_photograph_are_one_group(photos):
    copies = {
        "same.bmp": lambda image: image,
        "lossy.jpg": lambda image: image,
        "small.png": lambda image: image.reduce(2),
        "grey.tif": ImageOps.grayscale,
        "mirrored.png": ImageOps.mirror,
        "turned.png": lambda image: image.rotate(90, expand=True),
    }
    paths = []
    for n, photo in enumerate(photos):
        Path(str(n)).mkdir()
        for name, copy in copies.items():
            paths.append(Path(str(n), name))
            copy(photo).save(paths[-1], quality=20) if "jpg" in name else copy(photo).save(
                paths[-1]
            )
    as_references = [Entry("d", str(path), 0, reference=path) for path in paths]
    alone = [Entry(str(path), None, 0, distorted=path) for path in paths]
    for entries in (as_references, alone):
        assert Database("", entries, True).groups.tolist() == np.repeat(range(4), 6).tolist()


@pytest.mark.parametrize(
    ("references", "expected"),
    [
        (["x/baby.bmp", "x/lake.bmp", "y/Baby.png", "y/lake.bmp"], [0, 1, 0, 1]),
        (["baby/pristine.png", "lake/pristine.png"], [0, 1]),
    ],
)
def test_without_the_files_names_decide(references, expected):
    assert Database("", [Entry("d", r, 0) for r in references], True).groups.tolist() == expected


@pytest.mark.parametrize("images", [True, False])
def test_live_md_has_each_photograph_once(photos, images):
    for part, kind in (("blurjpeg", "jpeg"), ("blurnoise", "noise")):
        (folder := Path("md", kind, part)).mkdir(parents=True)
        names = [f"photo{n}_{kind}{level}.bmp" for n in range(4) for level in (1, 2)]
        matlab.savemat(folder.parent / "Imagelists.mat", {"distimgs": np.array(names, object)})
        matlab.savemat(folder.parent / "Scores.mat", {"DMOSscores": np.arange(8.0)})
        for n, photo in enumerate(photos if images else []):
            photo.save(folder / f"photo{n}.bmp")
    entries = LAYOUTS["live_md"].read(Download(Path("md")))
    assert Database("", entries, False).groups.tolist() == [0, 0, 1, 1, 2, 2, 3, 3] * 2


def test_databases_that_share_photographs_leave_them_out_together(photos):
    databases = []
    for name, order in (("a", [0, 1, 2, 3]), ("b", [3, 2, 1])):
        for k, n in enumerate(order):
            photos[n].save(f"{name}{k}.png")
        references = [Path(f"{name}{n % len(order)}.png") for n in range(12)]
        entries = [Entry(f"{n}.png", r.name, n, reference=r) for n, r in enumerate(references)]
        databases.append(Database(name, entries, True))
    Path("mine.txt").write_text("\n".join(str(n * 5 % 7) for n in range(12)))
    found = evaluate(databases, score_files=["mine.txt"]).results
    first, second = (set(found[name]["mine"].overall.resampled["srcc"].batches) for name in "ab")
    assert (len(first), len(second), second < first) == (4, 3, True)


def test_a_classifiers_own_folds_keep_photographs_whole():
    references = np.random.default_rng(0).permutation(60) % 7
    folds = training._folds(np.arange(60) % 2 == 0, references)
    assert len(folds) == 3
    assert not any(set(references[fitted]) & set(references[tested]) for fitted, tested in folds)
