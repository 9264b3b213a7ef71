"""MAD synthesis, and the search among scored images."""

import csv
import json
import shutil
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import optimize, special, stats

import torchiqa
from torchiqa import create, data, read_image
from torchiqa.competition import (
    Attack,
    Synthesis,
    SynthesisError,
    attacks,
    disagreements,
    eigendistortions,
    group_mad,
    study,
    synthesize,
)
from torchiqa.competition.caveats import hiding_places
from torchiqa.io import distortions
from torchiqa.io.tables import to_csv
from torchiqa.io.writing import write_image

CAMERA = torch.from_numpy(skimage.data.camera()[96:224, 192:320])
SMALL, BOTH = CAMERA[:48, :48], ["best", "worst"]


def assert_held(found, reference, images=None, tolerance=1e-5):
    inputs = [reference] * found.hold.needs_reference
    held = [
        found.hold(t, *inputs) for t in (found.image if images is None else images, found.start)
    ]
    torch.testing.assert_close(*held, rtol=tolerance, atol=0)


def test_it_reaches_the_marks_on_the_camera(device):
    """The marks are those of a projected-gradient trial of 300 steps."""
    reference = CAMERA.to(device)
    found = synthesize(reference, "ssim", "mse", BOTH)
    best, worst = create("ssim")(found.image, reference)
    assert (best >= 0.994, worst <= -0.083) == (True, True)
    assert_held(found, reference)
    found = synthesize(reference, "mse", "ssim", BOTH)
    best, worst = create("mse")(found.image, reference)
    assert (best <= 201, worst >= 19_000) == (True, True)
    assert_held(found, reference)
    assert 0 <= found.image.min() <= found.image.max() <= 1


@pytest.mark.parametrize(
    ("start", "level"), [("noise", [1, 20]), ("blur", [0.5, 2]), ("jpeg", [90, 10])]
)
def test_a_batch_holds_after_rounding_too(start, level):
    references = torch.stack([SMALL, CAMERA[64:112, 64:112]])[:, None]
    found = synthesize(references, "ssim", "mse", BOTH, start, 40, level=level)
    gains = (found.history["vary"][-1] - found.history["vary"][0]).view(4, 2)
    assert (gains[:, 0] > 0).all()
    assert (gains[:, 1] < 0).all()
    assert_held(found, references.repeat_interleave(4, 0), found.rounded(), 1e-3)


def test_it_repeats_and_resumes_exactly(tmp_path):
    whole = synthesize(SMALL, "gmsd", "mse", steps=20, seed=3)
    synthesize(SMALL, "gmsd", "mse", steps=8, seed=3).save(tmp_path / "run.npz")
    assert torch.equal(Synthesis.load(tmp_path / "run.npz").run(12).image, whole.image)
    assert not torch.equal(synthesize(SMALL, "gmsd", "mse", steps=0, seed=4).start, whole.start)
    assert whole.history["vary"][-1] < whole.history["vary"][0]  # For GMSD, best is lowest.


def test_it_stops_when_it_has_converged():
    found = synthesize(SMALL[:20, :20], "ssim", "mse", "worst", steps=5000)
    assert found.status == ["converged"]
    assert len(found.history["vary"]) < 5000


@pytest.mark.parametrize("blind", ["roughness", "niqe:model=builtin", "lpsi:model=builtin"])
def test_metrics_without_a_reference(blind):
    if blind == "roughness":
        blind = torchiqa.wrap(
            lambda x: x.diff().abs().mean((1, 2, 3)), False, needs_reference=False
        )
    found = synthesize(CAMERA, blind, "mse", steps=30)
    first, last = found.history["vary"][[0, -1], 0]
    assert (last > first) == found.vary.higher_is_better
    assert abs(last / first - 1) > 0.05
    assert_held(found, CAMERA)


def test_it_says_where_it_cannot_move():
    with pytest.raises(SynthesisError, match="cannot be moved"):
        synthesize(SMALL, "psnr", "mse")
    with pytest.raises(SynthesisError, match="no gradient"):
        synthesize(SMALL, torchiqa.wrap(lambda x, y: (x - y).detach().abs().mean(), False), "mse")


@pytest.mark.parametrize("other", ["mse", "ssim"])
@pytest.mark.parametrize(
    "spec", ["add_ssim:scales=2", "add_gsim:scales=2", "gms+dd", "ssim+ht", "adm"]
)
def test_the_papers_metrics_compete(spec, other):
    for vary, hold in ((spec, other), (other, spec)):
        found = synthesize(SMALL, vary, hold, BOTH, steps=45, starts=1)
        assert "stuck" not in found.status
        assert_held(found, SMALL)


def test_adm_gets_off_the_plateau_of_its_sigmoid():
    """A mean shift of any size scores 1, so the best image at one MSE must come near that."""
    assert synthesize(CAMERA, "adm", "mse").history["vary"][-1] > 0.95


def blurs_at(level, metric, reference, sigmas):
    """The blurs within 0.5% of a level. A bisection would end on a jump, off the level."""
    images = torch.stack([distortions.blur(reference, s) for s in np.geomspace(*sigmas, 200)])
    scores = metric(images, *[reference] * metric.needs_reference)
    return images[(scores / level - 1).abs() < 0.005]


@pytest.mark.parametrize(("hold", "sigmas"), [("adm", (0.3, 4)), ("piqe:color=luma", (0.3, 1.6))])
def test_no_plain_blur_beats_a_result_under_a_metric_with_jumps(hold, sigmas):
    reference = torch.from_numpy(skimage.data.astronaut()[60:156, 180:276, 1].copy())[None]
    found, ssim = synthesize(reference, "ssim", hold, steps=15), create("ssim")
    level = float(found.history["hold"][0])
    blurred = ssim(blurs_at(level, found.hold, reference, sigmas), reference).max()
    assert blurred > found.history["vary"][0] + 0.3
    assert ssim(found.image, reference) >= blurred
    assert ssim(found.rounded(), reference) >= blurred - 1e-3
    assert found.origins != ["start"]
    assert_held(found, reference)


def test_a_walk_that_stops_on_a_slope_has_stalled():
    def walled(x, y):
        """Its slope leads on, past a wall."""
        return (left := x[..., :8].mean((1, 2, 3))) - 10 * (left > wall)

    reference = torch.full((1, 1, 16, 16), 0.5)
    wall, metric = 0.52, torchiqa.wrap(walled, True)
    assert synthesize(reference, metric, "mse", starts=1).status == ["stalled"]
    wall = 1
    assert synthesize(reference, metric, "mse", starts=1).status == ["converged"]


def test_it_says_where_an_error_hides(pair8):
    reference = pair8[1][0, :, 100:164, 100:164] // 2 + 64
    framed, tinted, noisy = (
        reference.clone(),
        reference.clone(),
        reference + torch.randint(30, (64, 64), dtype=torch.uint8),
    )
    framed[:, 0] = 255
    tinted[2] += 50
    tinted[1] -= 10
    assert "border" in hiding_places(create("ssim"), framed, reference)[0]
    assert "colour" in hiding_places(create("gmsd"), tinted, reference)[0]
    for spec, image in (("psnr", framed), ("mse", tinted), ("gmsd", noisy)):
        assert not hiding_places(create(spec), image, reference)


def test_eigendistortions_of_a_known_hessian():
    turn = torch.linalg.qr(torch.randn(36, 36, dtype=torch.float64)).Q
    values = torch.logspace(-1, 1, 36, dtype=torch.float64)
    metric = torchiqa.wrap(lambda x, y: ((x - y).flatten(1) @ turn).square() @ values / 2, False)
    found = eigendistortions(metric, torch.rand(1, 6, 6), count=2)
    ours = torch.cat([found.least_values, found.most_values])
    torch.testing.assert_close(ours, values[[0, 1, -1, -2]], rtol=1e-5, atol=0)
    overlaps = torch.cat([found.least, found.most]).flatten(1) @ turn[:, [0, 1, -1, -2]]
    assert overlaps.diagonal().abs().min() > 0.9999
    assert (found.converged, round(found.order, 3)) == (True, 2)


def test_eigendistortions_of_ssim_and_of_a_norm():
    y, ssim = (
        CAMERA[None, None, 40:50, 40:50].double() / 255,
        create("ssim:window=3,padding=reflect"),
    )
    hessian = torch.autograd.functional.hessian(lambda x: -ssim(x, y).sum(), y).view(100, 100)
    found, exact = eigendistortions(ssim, y), torch.linalg.eigvalsh(hessian)
    assert [found.least_values, found.most_values] == pytest.approx(
        exact[[0, -1]].tolist(), rel=2e-3
    )
    assert round(eigendistortions("gmsd", SMALL[:16, :16], steps=5).order) == 2
    assert round(eigendistortions("l1", SMALL[:16, :16], steps=5).order) == 1


def test_the_report_gives_the_scores_of_its_files(cli):
    write_image("photo.png", SMALL[None])
    arguments = ("compete", "photo.png", "-m", "ssim", "-m", "mse", "-o", "report")
    assert "symmetric padding" in cli(*arguments, "--steps", 10).stderr
    cli(*arguments, "--steps", 25, "--resume")
    assert len(Synthesis.load("report/mse_at_ssim.npz").history["vary"]) == 26
    rows = json.loads(Path("report/results.json").read_text())["tables"]["scores"]
    assert [row["status"] for row in rows] == ["out of steps"] * 4
    assert "is only a bound" in Path("report/index.html").read_text()
    for row in rows:
        image = read_image(Path("report", row["file"]))
        assert create(row["varied"])(image, SMALL).item() == row["varied, end"]
        assert create(row["held"])(image, SMALL).item() == pytest.approx(
            row["held, start"], rel=1e-3
        )


@given(arrays(int, (2, 20), elements=st.integers(0, 100), fill=st.nothing()))
def test_the_search_equals_brute_force(scores):
    a, b = scores.astype(float)
    qualities, own = {"a": a, "b": b}, {"a": a**2, "b": -b}
    found = {pair[:3]: pair for pair in attacks(qualities, 3, 20, 8, own)}
    for (attacker, varied), (defender, held) in permutations(qualities.items()):
        alike = np.abs(held[:, None] - held) <= 8
        alike &= np.abs(own[defender][:, None] - own[defender]) <= 0.08 * np.ptp(own[defender])
        for level in (1, 2, 3):
            inside = np.abs(held - (held.min() + np.ptp(held) * (level - 0.5) / 3)) <= 20
            allowed, gaps = alike & inside & inside[:, None], varied[:, None] - varied
            if pair := found.get((attacker, defender, level)):
                assert allowed[pair.best, pair.worst]
                assert gaps[pair.best, pair.worst] == gaps[allowed].max() > 0
            elif gaps[allowed].any():  # A lower level has given its widest pair already.
                lower = (found.get((attacker, defender, k)) for k in range(1, level))
                given = [gaps[p.best, p.worst] for p in lower if p and allowed[p.best, p.worst]]
                assert gaps[allowed].max() in given
    assert len({(*p[:2], p.best, p.worst) for p in found.values()}) == len(found)
    widest = max(min(a[i] - a[j], b[j] - b[i]) for i, j in permutations(range(20), 2))
    found = [min(a[i] - a[j], b[j] - b[i]) for i, j in disagreements(a, b, 1)]
    assert found == [widest] * int(widest > 0)


def test_group_mad_in_closed_form():
    pairs = [
        Attack("a", "b", 1, 0, 1, 0.25),
        Attack("a", "b", 2, 0, 1, 0.75),
        Attack("b", "a", 1, 0, 1, 1.0),
    ]
    found = group_mad(pairs, [[-30, 100, 20], [-10, 100, 40]])
    assert found.names == ["b", "a"]
    np.testing.assert_allclose(found.aggressiveness, [[np.nan, 30], [70, np.nan]])
    np.testing.assert_allclose(found.resistance, [[np.nan, 20], [70, np.nan]])
    assert np.diff(found.by_aggressiveness.scores) == pytest.approx(stats.norm.ppf(0.7), abs=1e-4)
    assert group_mad(pairs, [-20, 100, 30]).by_aggressiveness is None
    assert "no pairs" in group_mad(pairs[:2], [[10, 20], [20, 30]]).unranked


def test_thurstones_scores_against_scipy():
    wins = np.random.default_rng(0).uniform(1, 100, (5, 5)) * (1 - np.eye(5))
    duels = list(permutations(range(5), 2))
    pairs = [Attack(str(i), str(j), 1, 0, 1, 1.0) for i, j in duels]
    found = group_mad(pairs, [[wins[duel] for duel in duels]] * 2)
    best = optimize.minimize(lambda s: -(wins * special.log_ndtr(s[:, None] - s)).sum(), [0] * 5).x
    expected = (best - best.mean())[list(map(int, found.names))]
    assert found.by_aggressiveness.scores == pytest.approx(expected, abs=1e-4)


def test_a_search_pairs_only_what_the_defender_scores_alike(cli):
    Path("photos").mkdir()
    for name in ("astronaut", "coffee"):
        write_image(f"photos/{name}.png", read_image(data.photograph(name))[:, 40:220, 150:330])
    cli("distort", "photos", "-o", "set")
    cli("compete", "set", "-m", "ssim", "-m", "psnr")
    results = json.loads(Path("report/results.json").read_text())
    assert "scale is perceptual" in results["notes"][-1]
    assert 0 < len(results["tables"]["pairs"]) <= 12
    for row in results["tables"]["pairs"]:
        best, worst = (float(row[f"defender, {end}"]) for end in ("best", "worst"))
        assert abs(best - worst) <= {"ssim": 0.02, "psnr": 1}[row["defender"]]
    # Scores from elsewhere get their scale from the same images, but are never turned round.
    cli("score", "set", "-m", "piqe", "-o", "piqe.csv")
    Path("mine.csv").write_text(Path("piqe.csv").read_text().replace("piqe", "mine", 1))
    both = ("compete", "set", "--scores", "piqe.csv", "--scores", "mine.csv")
    cli(*both, "--lower", "mine")
    assert "runs backwards" in cli(*both, "--higher", "mine", status=2).stderr


def test_images_with_no_references_take_the_scale_of_the_bundled_ones(cli, monkeypatch):
    Path("bundled").mkdir(), Path("wild").mkdir()
    write_image("bundled/a.png", read_image(data.photograph())[:, 40:220, 150:330])
    shutil.copy(data.FOLDER / "judges.json", "bundled")
    monkeypatch.setattr(data, "FOLDER", Path("bundled"))
    for n in range(3):
        write_image(f"wild/{n}.png", distortions.blur(CAMERA[None], 0.3 + 2 * n))
    done = cli("compete", "wild", "-m", "piqe", "-m", "piqe:color=luma")
    assert "bundled photographs" in Path("report/index.html").read_text()
    assert "there is no pair" in done.stderr
    assert "no pair to rate" in cli("rate", "report", status=2).stderr


@pytest.mark.parametrize(
    ("second", "expected"),
    [
        ("a,b,1.0,Cafe\u0301\u00a01.png,2.png,30", [20]),
        ("a,b,1,café 1.png.,2.png,30", "line 3: this search has no such pair"),
        ("a,b,1,café 1.png,2.png,130", "line 3: rating is 130"),
    ],
)
def test_no_rating_is_dropped(second, expected, tmp_path):
    sheet = tmp_path / "rated.csv"
    rows = ["attacker,defender,level,best,worst,rating", "a,b,1,café 1.png,2.png,10", second]
    sheet.write_text("\n".join(rows), "utf-8")
    trials = study.of_attacks([Attack("a", "b", 1, 0, 1, 1.0)], ["café 1.png", "2.png"])
    if isinstance(expected, list):
        assert study.read_votes([sheet], trials).mean(0).tolist() == expected
    else:
        with pytest.raises(ValueError, match=expected):
            study.read_votes([sheet], trials)


def test_a_search_from_a_score_file_to_a_ranking(cli):
    scores = np.random.default_rng(0).uniform(size=(300, 2)).tolist()
    Path("scores.csv").write_text(
        to_csv(
            [["distorted", "ssim", "mine"], *([f"{n}.png", *row] for n, row in enumerate(scores))]
        )
    )
    assert "--higher mine" in cli("compete", "scores.csv", status=2).stderr
    search = ("compete", "scores.csv", "--lower", "mine")
    assert "--scale range" in cli(*search, status=2).stderr
    cli(*search, "--scale", "range")
    header, *rows = csv.reader(Path("report/to-rate.csv").read_text().splitlines())
    rated = [[*r[:-1], 80 if r[0] == "mine" else 10] for r in rows]
    for people in (1, 4):
        Path("rated.csv").write_text(to_csv([header, *rated * people]))
        done = cli(*search, "--scale", "range", "--ratings", "rated.csv")
        tables = json.loads(Path("report/results.json").read_text())["tables"]
        assert ("ranking" in tables) == ("no ranking" not in done.stderr) == (people > 1)
    assert list(tables["verdicts"][0].values()) == ["mine", "ssim", "better", "better"]
