"""The generated reference is whole, and its examples run."""

import inspect
import re
import runpy

import pytest

import torchiqa
from tests import harness, kernel_state
from tests.conftest import ROOT
from torchiqa.core.configured import Configured
from torchiqa.factory import metric_class

REFERENCE = runpy.run_path(str(ROOT / "docs/site/reference.py"))
NO_PAPER = ("mse", "l1", "psnr")


@pytest.mark.parametrize("name", harness.NAMES)
def test_each_entry_is_whole_and_its_example_runs(name, monkeypatch, capsys):
    entry, create = REFERENCE["entry"](name), torchiqa.create
    assert re.search(r"^It misses .+^\$\$.+\$\$$", entry, re.M | re.S)
    assert name in NO_PAPER or "https://" in REFERENCE["link"](metric_class(name))
    (code,) = re.findall(r"```python\n(.*?)```", entry, re.S)
    options = {} if ".features(" in code else harness.needs(name)
    monkeypatch.setattr(torchiqa, "create", lambda spec: create(spec, **options))
    exec(code, {})
    assert re.match(r"tensor\(\[-?\d|torch.Size", capsys.readouterr().out)


def test_every_public_argument_is_documented():
    things = [thing for page in REFERENCE["public"]().values() for thing in page.values()]
    assert len(things) > 80
    for thing in things:
        assert REFERENCE["prose"](thing), thing
        assert REFERENCE["parameters"](thing).keys() == REFERENCE["arguments"](thing).keys(), thing
    for kind in (*things, *map(metric_class, harness.NAMES)):
        if inspect.isclass(kind) and issubclass(kind, Configured):
            assert all(option.__doc__ for option in kind._documented_options().values()), kind


def test_the_readme_counts_the_metrics():
    assert f"It has {len(torchiqa.list_metrics())}," in (ROOT / "README.md").read_text()


def test_info_names_the_backend_and_why(cli, monkeypatch):
    from torchiqa.kernels.runtime import loading

    assert re.search(r"^cpu .*: fused, for numba", cli("info").stdout, re.M)
    monkeypatch.setattr(loading, "_PROBE_TOLERANCE", -1)
    with kernel_state.forgotten():
        assert re.search(r"^cpu .*: portable, .*disagrees", cli("info").stdout, re.M)
