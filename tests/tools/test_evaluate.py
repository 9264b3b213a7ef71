"""Agreement with people: the statistics, the command and its page."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.metrics import roc_auc_score

import torchiqa
from torchiqa import maps
from torchiqa.evaluation import agreement, evaluate, krasula, load_database, significance, sweep
from torchiqa.evaluation.agreement import resampled
from torchiqa.evaluation.significance import Jackknife
from torchiqa.io import images as image_files
from torchiqa.io.tables import to_csv
from torchiqa.io.writing import write_image

# SRCC, KRCC, PLCC and RMSE, from scipy on the values that the metrics' authors published.
PUBLISHED = {
    "live": {
        "ssim": (0.9479, 0.7963, 0.9449, 8.9454),
        "fsim": (0.9634, 0.8337, 0.9597, 7.6772),
        "fsimc": (0.9645, 0.8363, 0.9613, 7.5289),
        "igm": (0.9580, 0.8248, 0.9570, 7.9248),
    },
    "tid2008": {
        "fsim": (0.8805, 0.6946, 0.8738, 0.6525),
        "fsimc": (0.8840, 0.6991, 0.8762, 0.6468),
        "igm": (0.8902, 0.7104, 0.8858, 0.6227),
    },
    "csiq": {
        "fsim": (0.9242, 0.7561, 0.9120, 0.1077),
        "fsimc": (0.9309, 0.7684, 0.9192, 0.1034),
        "igm": (0.9400, 0.7865, 0.9280, 0.0978),
    },
    "ivc": {
        "fsim": (0.9262, 0.7564, 0.9376, 0.4236),
        "fsimc": (0.9293, 0.7636, 0.9392, 0.4183),
        "igm": (0.9027, 0.7288, 0.9129, 0.4973),
    },
    "toyama": {
        "psnr": (0.6132, 0.4443, 0.6546, 0.9460),
        "ssim": (0.8794, 0.6939, 0.8887, 0.5738),
        "fsim": (0.9059, 0.7302, 0.9078, 0.5248),
        "fsimc": (0.9067, 0.7303, 0.9075, 0.5257),
        "igm": (0.8646, 0.6728, 0.8711, 0.6145),
    },
    "a57/published_values.csv": {"fsim": (0.9181, 0.7639, 0.9393, 0.0843)},
    "tid2013": {
        "FSIMc": (0.8510, 0.6669, 0.8769),
        "PSNRHA": (0.8187, 0.6433, 0.8418),
        "PSNRHMA": (0.8128, 0.6316, 0.8329),
        "FSIM": (0.8007, 0.6300, 0.8596),
        "MSSIM": (0.7872, 0.6079, 0.8370),
        "PSNRc": (0.6869, 0.4958, 0.6909),
        "SSIM": (0.6370, 0.4636, 0.6911),
        "VIFP": (0.6084, 0.4567, 0.7575),
        "PSNR": (0.6395, 0.4700),
        "VSNR": (0.6809, 0.5077),
    },
}
NEED_THE_FREE_FIT = {("toyama", "psnr"), ("a57", "fsim"), ("tid2013", "PSNRc"), ("tid2013", "VIFP")}


def table(folder, key="overall"):
    return json.loads(Path(folder, "results.json").read_text())["tables"][key]


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_values(name, shared):
    folder = shared / "databases" / name.split("/")[0]
    files = [folder / "published_values.csv"]
    if name == "tid2013":
        files = [folder / "metrics_values" / f"{column}.txt" for column in PUBLISHED[name]]
    database = load_database(shared / "databases" / name, images=False)
    database.entries = [entry._replace(type="") for entry in database.entries]
    (free,), (kept,) = (
        evaluate(database, score_files=files, resamples=0, monotone=monotone).results.values()
        for monotone in (False, True)
    )
    for column, expected in PUBLISHED[name].items():
        found = free[column].overall
        if expected[2:]:
            reached = abs(kept[column].overall.plcc - expected[2]) <= 0.002
            assert reached == ((folder.name, column) not in NEED_THE_FREE_FIT), column
        assert (found.srcc, found.krcc, found.plcc)[: len(expected)] == pytest.approx(
            expected[:3], abs=1e-3
        ), column
        assert expected[3:] == pytest.approx((found.rmse,)[: len(expected[3:])], rel=5e-3)


@pytest.mark.parametrize(
    ("manifest", "high", "gmsd", "psnr"),
    [
        ("live/manifest.csv", "bad", 0.9781, 0.8809),
        ("tid2008/manifest.csv", "good", 0.9085, 0.5713),
        ("tid2008/manifest_jpeg.csv", "good", 0.9518, 0.8717),
        ("tid2013/manifest.csv", "good", 0.9554, 0.9134),
        ("csiq/manifest.csv", "bad", 0.8810, 0.8274),
    ],
)
def test_figures_from_the_images(manifest, high, gmsd, psnr, shared, cli):
    """The expected SRCC are piq's GMSD, and PSNR on 8-bit luma."""
    metrics = ("-m", "gmsd", "-m", "psnr:preset=paper", "--bootstrap", 0)
    lines = cli(
        "evaluate", shared / "databases" / manifest, *metrics, "--high-is", high
    ).stdout.splitlines()
    assert [float(line.split()[3]) for line in lines[2:]] == pytest.approx([gmsd, psnr], abs=1e-3)


@given(st.floats(-6, 6), st.sampled_from([-1, 1]), st.floats(-100, 100), st.sampled_from([4, 5]))
def test_the_fit_ignores_scale_and_direction(power, sign, shift, parameters):
    generator = np.random.default_rng(0)
    x = generator.uniform(0, 1, 80).round(2)
    clean = 80 / (1 + np.exp(9 * (0.7 - x)))
    ratings = clean + generator.normal(0, 3, 80)
    found = agreement(sign * 10**power * (x + shift), ratings, parameters=parameters)
    assert found.rmse <= np.sqrt(np.square(ratings - clean).mean())
    assert found.rmse == pytest.approx(agreement(x, ratings, parameters=parameters).rmse, rel=1e-3)


@given(st.integers(0, 10**6), st.integers(10, 80), st.sampled_from([4, 5]))
def test_the_logistic_keeps_the_order_and_has_no_cliff(seed, count, parameters):
    generator = np.random.default_rng(seed)
    x = np.sort(generator.lognormal(0, generator.uniform(0.1, 2), count))
    ratings = 3.0 * (x > generator.choice(x)) - np.sin(3 * x) + generator.normal(0, 0.3, count)
    found = agreement(x, ratings, parameters=parameters)
    steps = np.diff(found.curve(np.linspace(x[0], x[-1], 5000))) * np.sign(found.srcc)
    assert steps.min() >= -1e-7
    assert found.rmse <= ratings.std() + 1e-12
    if np.ptp(found.curve(x)) > 1e-6:
        assert found.plcc == pytest.approx(stats.pearsonr(found.curve(x), ratings)[0], abs=1e-6)


def test_a_step_in_the_ratings_makes_no_cliff():
    x = np.arange(40.0)
    kept, free = (agreement(x, (x > 19) * 1.0, monotone=m).curve(x) for m in (True, False))
    assert np.diff(kept).max() < 0.15
    assert np.diff(free).max() > 0.9


def test_krasula_against_scikit_learn():
    generator = np.random.default_rng(0)
    ratings, errors = generator.uniform(1, 5, 40), generator.uniform(0.1, 0.5, 40)
    scores = (ratings + generator.normal(0, 0.7, 40)).round(1)
    i, j = np.triu_indices(40, 1)
    apart, gaps = ratings[i] - ratings[j], scores[i] - scores[j]
    clear = stats.norm.cdf(np.abs(apart) / np.hypot(errors[i], errors[j])) >= 0.95
    toward, found = (gaps * np.sign(apart))[clear], krasula(scores, ratings, errors)
    assert (found.different, found.similar) == (clear.sum(), (~clear).sum())
    assert found.different_similar == pytest.approx(roc_auc_score(clear, np.abs(gaps)))
    labels = np.repeat([1, 0], len(toward))
    assert found.better_worse == pytest.approx(roc_auc_score(labels, [*toward, *-toward]))
    assert found.correct == (toward > 0).mean()


def test_toyama_has_an_outlier_ratio_and_every_comparison(cli, shared):
    folder = shared / "databases" / "toyama"
    labels = ("--label", "ssim=SSIM α & <co>", "--label", "Toyama=MICT", "--figures", "srcc,rmse")
    bases = ("--baseline", "psnr", "--baseline", "ssim", "--higher", "psnr")
    cli("evaluate", folder, "--scores", folder / "published_values.csv", *labels, *bases, "-o", "r")
    psnr, ssim, *_ = table("r")
    assert psnr["outlier ratio"] == pytest.approx(0.214, abs=0.013)  # Li et al., Table II.
    assert ssim["SRCC gain over psnr, %"] == pytest.approx(100 * (0.8794 / 0.6132 - 1), abs=0.05)
    pairs = {(row["first"], row["second"]): row for row in table("r", "bootstrap-Toyama")}
    assert (pairs["psnr", "ssim"]["first is"], pairs["fsim", "fsimc"]["first is"]) == (
        "worse",
        "not significant",
    )
    assert table("r", "f-test-types-Toyama")[0]["ssim"] == "worse"
    assert table("r", "krasula-Toyama")[0]["correct"] < table("r", "krasula-Toyama")[1]["correct"]
    text = Path("r/paper.tex").read_text()
    assert re.findall(r"textbf\{(.*?)\}", text) == ["0.5248", "0.9067"]
    assert r"SSIM $\alpha$ \& \textless{}co" in text
    assert Path("r/fitted-Toyama.pdf").read_bytes().startswith(b"%PDF")


def test_two_alternatives(cli):
    """The first trial's metric sides with 80% of people, and the second's is a tie."""
    home = Path("bapps/2afc/val/cnn")
    for side, levels in {
        "ref": (0, 0),
        "p0": (0.5, 0.2),
        "p1": (0.1, 0.2),
        "judge": (0.8, 1),
    }.items():
        (home / side).mkdir(parents=True)
        for k, level in enumerate(levels):
            if side == "judge":
                np.save(home / side / f"00000{k}.npy", np.float32([level]))
            else:
                write_image(home / side / f"00000{k}.png", torch.full((3, 8, 8), float(level)))
    rows = ([f"{home}/{s}/00000{k}.png" for s in ("ref", "p0", "p1")] for k in (0, 1))
    sheet = [
        ["reference", "A", "B", "share"],
        *([*r, s] for r, s in zip(rows, (0.8, 1), strict=True)),
    ]
    Path("mine.csv").write_text(to_csv(sheet))
    for source in (["bapps"], ["mine.csv", "--column", "first=A", "--column", "second=B"]):
        lines = cli("evaluate", *source, "-m", "mse", "-m", "psnr", "-o", "r").stdout.splitlines()
        assert [line.split()[-1] for line in lines[2:]] == ["0.6500", "0.6500", "0.8400"]


def test_infinite_scores_and_outliers():
    scores, ratings = np.append(np.arange(19.0), np.inf), np.arange(20.0)
    ratings[7] += 6
    found = agreement(scores, ratings, np.ones(20))
    assert found.srcc == pytest.approx(stats.spearmanr(np.arange(20), ratings)[0])
    assert found.plcc == pytest.approx(stats.pearsonr(found.curve(scores), ratings)[0])
    assert found.outlier_ratio == 1 / 20


def test_significance():
    residuals = np.random.default_rng(0).normal(size=779)
    # Li et al. give 1.125 as the critical ratio of variances for LIVE's 779 images.
    assert [significance.f_test(residuals, residuals * r**0.5) for r in (1.13, 1.12, 1 / 1.13)] == [
        1,
        0,
        -1,
    ]
    assert significance.kurtosis(np.array([-1.0, 1] * 9)) == 1
    a, b = np.array([[0.9, 0.8, 0.95, 0.7], [0.85, 0.81, 0.9, 0.6]])
    exact = [Jackknife(gap, np.arange(9), np.full(9, gap)) for gap in a - b]
    assert significance.paired_t_test(exact) == pytest.approx(
        stats.ttest_rel(a, b, alternative="greater").pvalue
    )
    assert significance.top_two_counts(np.array([[3, 1], [2, 2], [2, 3]])).tolist() == [1, 2, 2]


def test_the_jackknife_of_a_mean_is_students_t():
    values = np.random.default_rng(0).normal(0.5, 1, 7)
    found = Jackknife(values.mean(), np.arange(7), (values.sum() - values) / 6)
    expected = stats.ttest_1samp(values, 0)
    assert (found.p(), *found.limits()) == pytest.approx(
        (expected.pvalue, *expected.confidence_interval())
    )


def test_whole_photographs_are_left_out():
    generator = np.random.default_rng(1)
    groups, scores = np.repeat(np.arange(8), 6), generator.normal(size=48).round(1)
    ratings = scores + generator.normal(size=8)[groups]
    found = resampled(whole := agreement(scores, ratings), scores, ratings, groups)
    for key, test, x in (
        ("srcc", stats.spearmanr, scores),
        ("krcc", stats.kendalltau, scores),
        ("plcc", stats.pearsonr, whole.curve(scores)),
    ):
        expected = [test(x[groups != g], ratings[groups != g])[0] for g in range(8)]
        assert found[key].left_out == pytest.approx(expected)


@pytest.fixture
def toy(cli, pair8):
    """Two manifests whose "ratings" are noise levels, with markup among the names."""
    rows = [["distorted", "reference", "dmos", "type"]]
    for n in range(16):
        reference = pair8[1][0, :, n % 4 * 50 :, :48][:, :48] / 255
        write_image(f"r{n % 4}.png", reference)
        write_image(f"d{n}.png", reference + torch.randn_like(reference) * (n + 1) / 100)
        rows.append([f"d{n}.png", f"r{n % 4}.png", n, "<b id=injected>" if n % 2 else "=1+1"])
    Path("one.csv").write_text(to_csv(rows))
    Path("two.csv").write_text(to_csv(rows[:13]))


def test_a_second_run_comes_from_the_cache_until_a_file_changes(cli, toy, monkeypatch):
    first, decode, decoded = cli("evaluate", "one.csv", "-m", "ssim").stdout, image_files.decode, []
    monkeypatch.setattr(
        image_files, "decode", lambda path, limit: decoded.append(path.name) or decode(path, limit)
    )
    assert cli("evaluate", "one.csv", "-m", "ssim").stdout == first
    write_image("d3.png", torch.rand(3, 48, 48))
    assert cli("evaluate", "one.csv", "-m", "ssim").stdout != first
    assert decoded == ["d3.png", "r3.png"]


def test_a_sweep_computes_each_map_once(cli, toy, monkeypatch):
    images, values = [], maps.GMS.values
    monkeypatch.setattr(
        maps.GMS, "values", lambda *a: images.append(len(a[1].distorted.data)) or values(*a)
    )
    cli(
        "evaluate",
        "one.csv",
        "-m",
        "gms+dd",
        "--sweep",
        "alpha=0:1:0.5",
        "--maps=gms",
        "--poolings=mean,ht",
        "-o",
        "report",
    )
    assert sum(images) == 16
    assert list(table("report", "sweep")[0]) == ["metric", "0", "0.5", "1"]
    assert list(table("report", "grid")[0]) == ["map", "mean", "ht"]


def test_the_report_in_a_browser(cli, toy):
    cli(
        "evaluate",
        "one.csv",
        "two.csv",
        "-m",
        "ssim",
        "-m",
        "psnr",
        "-m",
        "piqe",
        "--baseline",
        "psnr",
        "-o",
        "report",
    )
    overall, (averages, *_) = table("report"), table("report", "averages")
    own = [row["SRCC"] for row in overall if row["metric"] == "ssim"]
    assert averages["weighted SRCC"] == pytest.approx(np.average(own, weights=(16, 12)))
    assert "'=1+1" in Path("report/by-type.csv").read_text()
    assert r"\textless{}b" in Path("report/by-type.tex").read_text()
    if not (program := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("no Chromium is installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        page, events = driver.chromium.launch(executable_path=program).new_page(offline=True), []
        page.on("pageerror", events.append), page.on("request", lambda r: events.append(r.url))
        page.goto(url := Path("report/index.html").absolute().as_uri())
        for descending in (True, False):
            page.locator("th", has_text="SRCC").first.click()
            cells = page.locator("table").first.locator("td:nth-child(4)").all_inner_texts()
            assert cells == sorted(cells, key=float, reverse=descending)
        assert (
            page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 4
        )
        assert page.locator("#injected").count() == 0
        assert events == [url]


def test_two_options_give_a_heat_map(cli, toy):
    sweeps = ("--sweep", "constant=50,170", "--sweep", "alpha=0,1", "--bootstrap", 0)
    cli("evaluate", "two.csv", "-m", "gms+dd", *sweeps, "-o", "report")
    assert {"sweep-map-1.pdf", "sweep-curves.png"} <= {
        path.name for path in Path("report").iterdir()
    }


def test_the_waterloo_tests_on_rated_images_with_levels(cli, toy):
    rows = [["distorted", "reference", "dmos", "grade"]]
    rows += [[f"d{n}.png", f"r{n % 4}.png", n, 1 + n // 4] for n in range(16)]
    Path("graded.csv").write_text(to_csv(rows))
    options = ("--human", "--threshold", 3, "--column", "level=grade")
    lines = cli("explore", "graded.csv", "-m", "psnr", *options).stdout.splitlines()
    assert lines[2].split()[1:5] == ["1.0000"] * 4
    assert lines[3].startswith("78 ")  # The pristine images have no rating, and join no pair.


def test_repeated_sweeps_give_their_grid():
    metrics = [torchiqa.create(spec) for spec in ("ssim+ht", "gms+rw")]
    family = sweep.over_options(metrics, ["c=0.6:0.9:0.1", "k=10,30"])
    found = {(m.name, m.options().get("c"), m.k) for m in family.cells.values()}
    expected = {("ssim+ht", c, k) for c in (0.6, 0.7, 0.8, 0.9) for k in (10, 30)}
    assert found == expected | {("gms+rw", None, 10), ("gms+rw", None, 30)}
    with pytest.raises(ValueError, match="swept twice"):
        sweep.over_options(metrics, ["k=1", "k=2"])
