"""The human study: its page in a real browser, and its files."""

import json
import shutil
from pathlib import Path

import pytest
import torch

from torchiqa.competition import study
from torchiqa.io.tables import to_csv
from torchiqa.io.writing import write_image

BRIGHTNESS = """id => {
    const pen = new OffscreenCanvas(1, 1).getContext("2d");
    pen.drawImage(document.getElementById(id), 0, 0);
    return pen.getImageData(0, 0, 1, 1).data[0];
}"""


@pytest.fixture
def searched(cli):
    """Flat images. One metric likes the bright ones, and the other is random."""
    rows = [["distorted", "bright", "random", "mos"]]
    for n in range(40):
        write_image(f"{n}.png", torch.full((1, 30, 50), n / 40))
        rows.append([f"{n}.png", n, torch.rand(()).item(), n])
    Path("scores.csv").write_text(to_csv(rows))
    arguments = ("compete", "scores.csv", "--higher", "bright", "--higher", "random", "--levels", 3)
    arguments += ("--scale", "range", "--tolerance", 10)
    cli(*arguments)
    return arguments


def table(folder, key):
    return json.loads(Path(folder, "results.json").read_text())["tables"][key]


def test_a_study_in_a_browser(cli, searched):
    cli("rate", "report")
    assert not any(word in Path("report/rate.html").read_text() for word in ("bright", ".png"))
    if not (program := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("no Chromium is installed")
    from playwright.sync_api import expect, sync_playwright

    with sync_playwright() as driver:
        browser, errors, orders = driver.chromium.launch(executable_path=program), [], []
        page = browser.new_page(offline=True, device_scale_factor=2)
        page.on("pageerror", errors.append)
        page.goto(Path("report/index.html").absolute().as_uri())
        page.locator("figure a").first.click()
        assert page.evaluate("document.images[0].naturalWidth") == 50
        page.goto(Path("report/rate.html").absolute().as_uri())
        for person in ("=1+1", 'B "2", c'):
            page.fill("#rater", person)
            page.keyboard.press("Enter")
            orders.append([])
            for k in range(6):
                if k == 2:  # A slip is taken back, and a reload loses nothing.
                    expect(page.locator("#left")).to_be_visible()
                    page.keyboard.press("4")
                    page.keyboard.press("Backspace")
                    page.reload()
                expect(page.locator("#progress")).to_have_text(f"Pair {k + 1} of 6")
                expect(page.locator("#left")).to_be_visible()
                assert page.locator("#left").bounding_box()["width"] == 25
                orders[-1].append([page.evaluate(BRIGHTNESS, side) for side in ("left", "right")])
                page.keyboard.press("1" if orders[-1][-1][0] > orders[-1][-1][1] else "7")
            with page.expect_download() as saved:
                page.locator("#done .save").click()
            saved.value.save_as(Path("rated", saved.value.suggested_filename))
            page.click("#next")
    assert not errors
    assert orders[0] != orders[1]
    assert any("'=1+1" in path.read_text() for path in Path("rated").iterdir())
    shutil.copy(next(Path("rated").iterdir()), "rated/again.csv")
    cli("rate", "report", "--ratings", "rated")
    cli(*searched, "--ratings", "rated")
    for folder in ("report", "report/ranking"):
        for row in table(folder, "rated"):
            better = int(row["best"][:-4]) > int(row["worst"][:-4])
            assert (row["mean rating"], row["ratings"]) == (100 if better else -100, 2)
        assert table(folder, "ranking")[0]["metric"] == "bright"


def test_ratings_of_other_images_are_refused(cli, searched):
    trials = study.load(Path("report"))
    Path("rated.csv").write_text(to_csv([["pair", "rating"], *([t.code, 33] for t in trials)]))
    cli(*searched, "--ratings", "rated.csv")
    write_image(trials[0].best, torch.rand(1, 30, 50))
    assert "no such pair" in cli(*searched, "--ratings", "rated.csv", status=2).stderr


def test_one_person_gets_no_ranking_however_often_they_rate(cli, searched):
    codes = [trial.code for trial in study.load(Path("report"))]
    for names, ranked in ((("Ann", "ann", "ANN"), False), (("Ann", "Bo", "Cy"), True)):
        rows = [[code, 33, name, k] for k, name in enumerate(names) for code in codes]
        Path("rated.csv").write_text(to_csv([["pair", "rating", "rater", "sitting"], *rows]))
        done = cli("rate", "report", "--ratings", "rated.csv")
        assert ("Ranking" in done.stdout) == ("no ranking" not in done.stderr) == ranked


def test_a_rated_database_rates_its_own_pairs(cli, shared):
    done = cli("compete", shared / "databases/tid2013", "-m", "gmsd", "-m", "mse")
    assert "Nobody rated these pairs" in done.stderr
    assert list(table("report", "verdicts")[0].values())[:3] == ["gmsd", "mse", "better"]
