"""The testing commands refuse what is past their limits, and damaged or hostile files."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.conftest import ALONE, ROOT
from torchiqa import create
from torchiqa.competition import Synthesis, study
from torchiqa.evaluation import sweep
from torchiqa.exploration import generate
from torchiqa.exploration.judges import load_judges
from torchiqa.io.arrays import load_arrays, save_arrays

FILES = ROOT / "tests/release_0_2/files"
HEAD = {"format": "torchiqa-synthesis", "version": 2}
WRONG = [None, "x", [], {}, [None], -1, 1.5, True, 10**400, float("nan")]
PAST = """
evaluate rated.csv -m gms+dd --sweep alpha=0:1:1e-9
evaluate rated.csv -m gms+dd --sweep alpha=-1e308:1e308:1e-308
evaluate rated.csv -m gms+dd --sweep alpha=0:1:0.001 --sweep constant=1:1000:1
evaluate rated.csv -m psnr --bootstrap 1000000000
fit gms+dd rated.csv --splits 1000000000
fit gms+dd rated.csv --steps 1000000000
fit brisque rated.csv --splits 1000000000
fit brisque rated.csv --seed 99999999999
fit niqe r --seed 99999999999
compete face.png -m ssim -m mse --steps 1000000000
compete face.png -m ssim -m mse --start blur --level 1e9
compete face.png -m ssim -m mse --level 1e300
compete face.png -m ssim -m mse --seed 99999999999999999999999
compete exploration -m ssim -m mse --levels 1000000000
compete exploration -m ssim -m mse --width 1e300
"""
CAPPED = """
import resource, sys, time
from typer.testing import CliRunner
from torchiqa import competition, fitting
from torchiqa.cli import app
from torchiqa.evaluation import reporting

used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
for line in sys.argv[1].strip().splitlines():
    start, done = time.process_time(), CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert done.exit_code == 2 and ("limit is" in done.stderr or "between" in done.stderr), line
    assert time.process_time() - start < 5, line
"""


@pytest.fixture(autouse=True)
def files(cli):
    shutil.copytree(FILES, ".", dirs_exist_ok=True)


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_refusals_are_quick_under_a_cap_on_memory():
    command = [sys.executable, "-c", CAPPED, PAST]
    done = subprocess.run(command, env=ALONE, capture_output=True, text=True, timeout=180)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0:0.3:0.1", [0, 0.1, 0.2, 0.3]),
        ("1:0:-0.5", [1, 0.5, 0]),
        ("0:2e-12:1e-12", [0, 1e-12, 2e-12]),
    ],
)
def test_a_sweeps_values(text, expected):
    assert sweep.over_option([create("gms+dd")], f"alpha={text}").columns == expected


@pytest.mark.parametrize("text", ["0:1:0", "0:inf:1", "0:1:nan", "1:0:1", "0:1", "a:b:c", ""])
def test_a_sweep_that_makes_no_sense(text):
    with pytest.raises(ValueError, match="Write a sweep"):
        sweep.over_option([create("gms+dd")], f"alpha={text}")


def test_judges_import_only_what_the_user_names(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    Path("marked_judge.py").write_text(
        "open('imported', 'w').close()\n"
        "def m(x, y): return (x - y).abs().mean((1, 2, 3))\n"
        "m.higher_is_better = False\n"
    )
    document = json.loads(Path("explored/judges.json").read_text())
    command = ("explore", "exploration", "-m", "psnr", "--judges", "mine.json")
    for spec in ("ssim+marked_judge:m", "perceptual:backbone=marked_judge:m", "marked_judge:m"):
        document["judges"][0]["spec"] = spec
        Path("mine.json").write_text(json.dumps(document))
        assert f"--judge {spec}" in cli(*command, status=2).stderr
    assert not Path("imported").exists()
    cli(*command, "--judge", "marked_judge:m")
    assert Path("imported").exists()


def test_a_saved_synthesis_imports_nothing():
    header, arrays = load_arrays("synthesis.npz", "torchiqa-synthesis", 2)
    save_arrays("run.npz", "torchiqa-synthesis", 2, header | {"vary": "antigravity2:x"}, arrays)
    with pytest.raises(ValueError, match="Pass that metric"):
        Synthesis.load("run.npz")


def spoiled(document):
    """The document with each of its parts in turn left out, or of a wrong type."""
    yield from WRONG
    if isinstance(document, dict):
        for key, value in document.items():
            yield {k: v for k, v in document.items() if k != key}
            yield from (document | {key: other} for other in spoiled(value))
    elif isinstance(document, list) and document:
        yield from ([other, *document[1:]] for other in spoiled(document[0]))


READERS = {
    "explored/judges.json": lambda: [
        j.curve(np.ones(2)) for j in load_judges("explored/judges.json")
    ],
    "search/pairs.json": lambda: [t.turned for t in study.load(Path("search"))],
    "exploration/exploration.json": lambda: generate("face.png", "exploration", 3, 1),
}


def is_refused(read, name):
    """Either it works, or its error names the file."""
    try:
        read()
    except ValueError as error:
        said = str(error)
    else:
        return False
    assert name in said
    return True


@pytest.mark.parametrize("name", READERS)
def test_damaged_json(name):
    path, refused = Path(name), []
    for document in list(spoiled(json.loads(path.read_text()))):
        path.write_text(json.dumps(document))
        refused.append(is_refused(READERS[name], path.parent.name))
    assert np.mean(refused) > 0.7
    path.write_text("[" * 100_000 + "]" * 100_000)
    with pytest.raises(ValueError, match="nested more than"):
        READERS[name]()


def test_a_damaged_synthesis():
    header, arrays = load_arrays("synthesis.npz", "torchiqa-synthesis", 2)
    del header["format"], header["version"]
    cases = [(other, arrays) for other in spoiled(header) if isinstance(other, dict)]
    for key, array in arrays.items():
        changes = (array[:0], array[..., :-1], array[None], np.array("x"), array.astype(complex))
        cases += [(header, arrays | {key: other}) for other in changes]
        cases.append((header, {k: v for k, v in arrays.items() if k != key}))
    refused = []
    for case in cases:
        np.savez("run.npz", header=json.dumps(HEAD | case[0]), **case[1])
        refused.append(is_refused(lambda: Synthesis.load("run.npz").run(1), "run.npz"))
    assert np.mean(refused) > 0.8
