"""The Waterloo generator, and the D-, L- and P-test against brute force."""

import json
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from torchiqa import read_image
from torchiqa.exploration import d_test, explore, l_test, p_test
from torchiqa.io import distortions
from torchiqa.io.writing import write_image

TIED = st.integers(0, 6)


@given(st.lists(TIED, min_size=1, max_size=9), st.lists(TIED, min_size=1, max_size=20))
def test_d(pristine, distorted):
    rates = [
        np.mean(np.greater(pristine, t)) + np.mean(np.less_equal(distorted, t))
        for t in range(-1, 7)
    ]
    assert d_test(pristine, distorted) == pytest.approx(max(rates) / 2)


@given(st.lists(TIED, min_size=5, max_size=5).filter(lambda ladder: len(set(ladder)) > 1))
def test_l(ladder):
    expected = [f(ladder, [5, 4, 3, 2, 1])[0] for f in (stats.spearmanr, stats.kendalltau)]
    assert np.ravel(l_test([ladder])) == pytest.approx(expected)


@given(arrays(int, (5, 24), elements=TIED, fill=st.nothing()), st.integers(0, 3))
def test_p(scores, threshold):
    judges, metrics = scores[:3], scores[3:]
    pairs = [
        (i, j)
        for i, j in permutations(range(24), 2)
        if (judges[:, i] - judges[:, j] > threshold).all()
    ]
    found = p_test(judges, metrics, threshold)
    assert (found.pairs, found.wrong) == (
        len(pairs),
        [sum(m[i] <= m[j] for i, j in pairs) for m in metrics],
    )
    for metric, failures in zip(metrics, found.failures, strict=True):
        assert all(pair in pairs and metric[pair[0]] <= metric[pair[1]] for pair in failures)


def test_p_across_the_kernels_blocks():
    scores = np.random.default_rng(0).integers(0, 20, (3, 3000)) + np.arange(3000) // 30
    clear = (scores[:2, :, None] - scores[:2, None] > 10).all(0)
    found = p_test(scores[:2], scores[2:], 10)
    assert (found.pairs, found.wrong) == (
        clear.sum(),
        [(clear & (scores[2, :, None] <= scores[2])).sum()],
    )


def test_noise_and_blur_have_the_papers_sizes():
    grey, generator = torch.full((1, 200, 200), 128, dtype=torch.uint8), np.random.default_rng(0)
    assert (distortions.distort(grey, "noise", 2, generator) / 255).var() == pytest.approx(
        2**-7.5, rel=0.03
    )
    grey[..., 100:] = 255
    edge = distortions.distort(grey, "blur", 3, generator)[0, 0].double().diff()
    assert np.sqrt(np.cov(np.arange(199), aweights=edge, ddof=0)) == pytest.approx(39 / 6, rel=0.03)


@pytest.fixture
def explored(cli, pair8):
    Path("download/pristine_images").mkdir(parents=True)
    for n, image in enumerate((pair8[1][0, :, :180, :200], pair8[1][0, :1, 70:, 70:]), 1):
        write_image(f"download/pristine_images/0000{n}.bmp", image)
    cli("distort", "download", "-o", "set")


def test_the_generator_is_seeded_and_resumes(cli, explored):
    assert len(Path("set/manifest.csv").read_text().splitlines()) == 1 + 2 * 21
    lost, kept = Path("set/00001/noise_3.png"), Path("set/00002/noise_3.png")
    before, written = read_image(lost), kept.stat().st_mtime_ns
    lost.unlink()
    cli("distort", "download", "-o", "set", "--workers", 1)
    assert torch.equal(read_image(lost), before)
    assert kept.stat().st_mtime_ns == written
    assert (
        "begun with seed 0" in cli("distort", "download", "-o", "set", "--seed", 1, status=2).stderr
    )


def test_levels_that_are_one_picture_cost_a_metric_nothing(cli, pair8):
    write_image("small.png", pair8[1][0, :, :96, :96])
    cli("distort", "small.png", "-o", "set")
    assert torch.equal(*(read_image(f"set/small/jpeg2000_{level}.png") for level in (4, 5)))
    (found,) = explore("set", ["mse"], ratings=np.arange(21)).l
    assert found[0] == pytest.approx(1)


def test_explore_with_metrics_and_with_a_score_file(cli, explored):
    cli("score", "set", "-m", "piqe", "-o", "piqe.csv")
    cli(
        "explore",
        "set",
        "-m",
        "psnr",
        "-m",
        "niqe:model=builtin",
        "--scores",
        "piqe.csv",
        "-o",
        "report",
    )
    psnr, niqe, piqe = json.loads(Path("report/results.json").read_text())["tables"]["tests"]
    assert psnr["D"] == 1
    assert min(psnr["L (Spearman)"], psnr["P"]) > 0.95
    assert min(niqe["P"], piqe["P"]) > 0.7
    page = Path("report/index.html").read_text()
    assert "Metrics pick the pairs, not people" in page
    assert "piqe: worst L-test failures" in page
    cli("explore", "set", "-m", "psnr", "--judges", "report/judges.json")


def test_people_as_judges_and_refitted_judges(cli, explored, shared):
    live = shared / "databases" / "live"
    result = cli(
        "explore", live, "--human", "--threshold", 20, "--scores", live / "published_values.csv"
    )
    ratings = np.genfromtxt(live / "published_values.csv", delimiter=",", names=True)["dmos"]
    assert f"{(ratings[:, None] - ratings > 20).sum():,} discriminable pairs" in result.stdout
    fit = ("--fit-judges", shared / "databases/csiq", "--partial", "--judge", "gmsd")
    cli("explore", "set", "-m", "psnr", *fit, "-o", "report")
    assert json.loads(Path("report/judges.json").read_text())["fitted_on"] == "CSIQ"
