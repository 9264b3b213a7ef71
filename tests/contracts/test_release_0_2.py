"""Pickles of release 0.2.0 open whole, and give its numbers.

That release wrote ``release_0_2``, so never write it again. Each module is there from before its
first call and from after one. The folder in which the models lay was renamed ``/project``.
"""

import functools
import io
import json
import lzma
import pickle
import re
import zipfile

import pytest
import torch

import torchiqa
from tests import released_0_2 as released
from tests.released_0_2 import FOLDER

VALUES = json.loads((FOLDER / "values.json").read_text())
MODULES, OTHERS = VALUES["modules"], VALUES["others"]
# These corrections are in the changelog. A pickle keeps its options, which its spec now shows.
SHOWN_NOW = {"psnr_hvs": "color", "psnr_hvs_m": "color", "lpsi": "model", "qac": "model"}
for key, option in SHOWN_NOW.items():
    MODULES[key]["facts"]["spec"] += f":{option}={MODULES[key]['facts']['options'][option]}"
    MODULES[key]["changed"]["spec"] += f",{option}={MODULES[key]['facts']['options'][option]}"
# The error on a mask's rim was copied outward. These never look beyond the recorded rectangle.
AS_MASKED_THEN = ("mse", "l1", "charbonnier", "psnr", "ssim", "uqi", "sam", "ergas", "tv", "piqe")
for key, row in MODULES.items():
    if row.get("mask") and key not in AS_MASKED_THEN:
        row["mask"] = False
        row["numbers"] = {k: v for k, v in row["numbers"].items() if not k.startswith("masked")}
PICKLES = [(key, when) for key, row in MODULES.items() for when in row["pickles"]]
# The images are float64, so that no threshold flips with the CPU's vector width. Some constants
# and parameters are float32 all the same, and may differ by a few of its roundings, of 6e-8 each.
TOLERANCE = 1e-6
# Seeded weights are drawn in float32, where the CPU decides the last bits of each.
NETWORK_TOLERANCE = 1e-4


@pytest.fixture(autouse=True)
def as_it_was(isolated, monkeypatch):
    monkeypatch.chdir(FOLDER)  # The specs name their models from here.
    released.register()


@functools.cache
def archive():
    return zipfile.ZipFile(io.BytesIO(lzma.decompress((FOLDER / "pickles.zip.xz").read_bytes())))


def opened(key, when):
    module = torch.load(io.BytesIO(archive().read(f"{key}/{when}.pt")), weights_only=False)
    if when == "before" and (path := MODULES.get(key, {}).get("model")):
        module.model = path  # It has not read its file yet, and that has moved.
    return module


def close_to(known, row=()):
    """Within a share of the largest, which for a summary of many values is about their norm."""
    tolerance = NETWORK_TOLERANCE if "network" in row else TOLERANCE
    return pytest.approx(known, rel=0, abs=tolerance * max(map(abs, known)) + 1e-12)


def assert_facts(module, row):
    found, known = json.loads(json.dumps(released.facts(module))), row["facts"]
    if "options" in known:  # A later release may have more.
        found["options"] = {key: found["options"][key] for key in known["options"]}
    assert {key: found[key] for key in known} == known


def assert_numbers(module, row):
    known = {name: close_to(values, row) for name, values in row["numbers"].items()}
    assert released.numbers(module, row) == known


@pytest.mark.parametrize(("key", "when"), PICKLES)
def test_a_pickle_opens_and_gives_its_numbers(key, when):
    module, row = opened(key, when), MODULES[key]
    assert_facts(module, row)
    if "numbers" in row:  # The few other parts are called by the metrics that hold them.
        assert_numbers(module, row)


@pytest.mark.parametrize("key", [key for key, row in MODULES.items() if "create" in row])
def test_a_new_metric_gives_the_same_numbers(key):
    row = MODULES[key]
    metric = torchiqa.create(row["facts"]["spec"] if key in SHOWN_NOW else key)
    assert_facts(metric, row)
    assert_numbers(metric, row)


@pytest.mark.parametrize("key", MODULES)
def test_an_opened_module_can_be_pickled_again(key):
    row = MODULES[key]
    module = pickle.loads(pickle.dumps(opened(key, row["pickles"][-1])))
    assert_facts(module, row)
    if "numbers" in row:
        assert released.score(module, row) == close_to(row["numbers"]["score"], row)


@pytest.mark.parametrize("key", [key for key, row in MODULES.items() if "changed" in row])
def test_an_opened_module_follows_its_options(key):
    row = MODULES[key]
    module, changed = opened(key, row["pickles"][-1]), row["changed"]
    setattr(module, changed["option"], changed["value"])
    assert set(re.split("[:,]", module.spec)) == set(re.split("[:,]", changed["spec"]))
    assert released.score(module, row) == close_to(changed["score"], row)


def test_a_constructors_keyword_that_is_no_option_is_kept(monkeypatch):
    class Unchanged(torchiqa.Metric):
        higher_is_better, power = False, torchiqa.Option(2.0)
        score = released.Filtered.score

    monkeypatch.setattr(released, "Filtered", Unchanged)
    metric = opened("own metric", "after")
    assert (type(metric), metric.floor) == (Unchanged, 2)
    assert_numbers(metric, MODULES["own metric"])


@pytest.mark.parametrize("when", ["before", "after"])
@pytest.mark.parametrize("key", ["psnr", "ssim", "gmsd", "as_loss l1", "sum"])
def test_an_opened_module_takes_float32(key, when):
    row = MODULES[key]
    x, y, _ = released.images(row)
    # A window's variance is a difference of squares, which costs float32 two of its seven digits.
    found = released.summary(opened(key, when)(x.float(), y.float()))
    assert found == pytest.approx(row["numbers"]["score"], rel=5e-5)


@pytest.mark.parametrize("when", ["before", "after"])
def test_an_opened_metric_follows_its_parts(when):
    metric, (x, y, _) = opened("gms+dd", when), released.images(MODULES["gms+dd"])
    metric.local_map.constant, metric.pooling.alpha = 100, 0.25
    fresh = torchiqa.create("gms+dd:constant=100,alpha=0.25")
    assert metric.spec == fresh.spec
    assert torch.equal(metric(x, y), fresh(x, y))


@pytest.mark.parametrize("when", ["before", "after"])
def test_terms_still_share_their_metric_and_follow_their_weights(when):
    loss = opened("sum that shares a metric", when)
    x, y, _ = released.images(MODULES["sum that shares a metric"])
    assert loss.terms[0].metric is loss.terms[1].metric
    loss.weights[:] = [0.0, 2.0]
    assert loss(x, y).item() == pytest.approx(2 * loss.terms[1](x, y).item())


def test_a_model_that_was_never_read_is_missed_by_name():
    key = "brisque:model=models/brisque.npz"
    metric = torch.load(io.BytesIO(archive().read(f"{key}/before.pt")), weights_only=False)
    with pytest.raises(ValueError, match=r"brisque\.npz does not exist"):
        released.score(metric, MODULES[key])


@pytest.mark.parametrize("when", ["before", "after"])
def test_a_running_mean_goes_on(when):
    mean, (x, y, _) = opened("MeanScore", when), released.images(OTHERS)
    if when == "before":
        mean.update(x, y)
    first = mean.compute().item()
    mean = pickle.loads(pickle.dumps(mean))
    mean.update((x + y)[:1] / 2, y[:1])
    assert [first, mean.compute().item()] == close_to(OTHERS["MeanScore"])


@pytest.mark.parametrize("when", ["before", "after"])
def test_a_reusable_reference_still_serves(when):
    reference, (x, _, _) = opened("Reusable", when), released.images(OTHERS)
    for spec, known in OTHERS["Reusable"].items():
        assert released.summary(torchiqa.create(spec)(x, reference)) == close_to(known)


@pytest.mark.parametrize("spec", OTHERS["remembered"])
def test_a_reference_that_remembers_sums_or_bands(spec):
    row, reference = OTHERS["remembered"][spec], opened(f"Reusable for {spec}", "after")
    found = torchiqa.create(spec)(released.images(row)[0], reference)
    assert released.summary(found) == close_to(row["score"])


@pytest.mark.parametrize("when", ["before", "after"])
def test_a_local_map_can_still_be_pooled(when):
    """The one from ``before`` was made by hand, and the other by a map, under a mask."""
    poolings = {
        "dd": torchiqa.pooling.DoubleDeviation,
        "percentile": torchiqa.pooling.Percentile,
        "sw": torchiqa.pooling.StructureWeighted,
    }
    for name, known in OTHERS["LocalMap"][when].items():
        assert released.summary(poolings[name]()(opened("LocalMap", when))) == close_to(known)
