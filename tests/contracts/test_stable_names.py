"""A new pickle holds stable names and options, so that no file's move can break it."""

import importlib
import pickle
import pickletools
import pkgutil

import pytest

import torchiqa
from tests.harness import NAMES, build, floats_for
from torchiqa import stored
from torchiqa.core.part import Part, Stored


def our_paths(data):
    texts = (argument for _, argument, _ in pickletools.genops(data) if isinstance(argument, str))
    return {text for text in texts if text.startswith("torchiqa.")}


def resolved(path):
    module, _, name = f"torchiqa.{path}".rpartition(".")
    return getattr(importlib.import_module(module), name)


def test_each_class_that_can_be_made_has_a_name():
    for package in (torchiqa.maps, torchiqa.pooling, torchiqa.transforms, torchiqa.weights):
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            importlib.import_module(found.name)
    torchiqa.list_metrics("full")  # It imports every metric.
    kinds, waiting = set(), [Stored]
    while waiting:
        own = [k for k in waiting.pop().__subclasses__() if k.__module__.startswith("torchiqa.")]
        kinds.update(own)
        waiting += own
    is_base = {base for kind in kinds for base in kind.__bases__} | {Part}
    named = {resolved(paths.split()[0]) for paths in stored.CLASSES.values()}
    assert not kinds - named - is_base


@pytest.mark.parametrize("paths", stored.CLASSES.values(), ids=stored.CLASSES)
def test_each_path_that_a_class_has_had_leads_to_it(paths):
    assert len(set(map(resolved, paths.split()))) == 1


@pytest.mark.parametrize("name", NAMES)
def test_a_pickle_names_one_file(name):
    metric = build(name)
    metric(*(t[:1] for t in floats_for(metric)))
    assert our_paths(pickle.dumps(metric.as_loss() * 2)) == {"torchiqa.stored"}


def test_a_class_may_move(monkeypatch):
    data = pickle.dumps(torchiqa.create("gms+sd:constant=100"))
    monkeypatch.delattr("torchiqa.maps.gms.GMS")
    monkeypatch.setitem(stored.CLASSES, "map/gms", "maps.GMS")
    assert pickle.loads(data).spec == "gms+sd:constant=100"


def test_a_later_format_is_refused(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(stored, "FORMAT", stored.FORMAT + 1)
        data = pickle.dumps(torchiqa.create("ssim"))
    with pytest.raises(ValueError, match="later release"):
        pickle.loads(data)
