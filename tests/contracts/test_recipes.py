"""``torchiqa.loss``. ``benchmarks.recipes`` runs the whole trials; these are a sample of them."""

import json
import re

import pytest
import torch
import torch.nn.functional as F

import torchiqa
from benchmarks import trials
from tests.conftest import ROOT
from tests.harness import assert_same, build
from torchiqa import create, pooling, recipes

pytestmark = pytest.mark.filterwarnings("ignore:The recipe for")


@pytest.mark.parametrize(
    "spec", [*torchiqa.list_metrics("full"), "se+minkowski", "ae+dd", "ssim+percentile", "gms+ht"]
)
def test_a_recipe_has_about_the_gradient_of_l1_and_sees_everything(spec):
    loss = torchiqa.loss(metric := build(spec))
    assert 1 / 3 < trials.gradient_ratio(loss, 0.03) < 3
    y = trials.portrait(max(metric.min_size(), 48))
    grey = (y * torch.tensor([0.299, 0.587, 0.114]).view(3, 1, 1)).sum(1, keepdim=True)
    framed = F.pad(y[..., 1:-1, 1:-1], (1,) * 4)
    for wrong in (grey.expand_as(y), framed, y + 0.05):
        assert loss(wrong, y) > 1e-3
    assert loss(y, y) < 1e-6


@pytest.mark.parametrize("spec", ["adm", "gmsd", "haarpsi", "wsnr"])
def test_pixels_are_found_from_noise(spec):
    y = trials.portrait(48)
    assert trials.psnr(trials.from_noise(torchiqa.loss(spec), y, 2), y) > trials.LEAST_DECIBELS


def test_a_cold_net_does_not_collapse_under_plain_adm():
    unseen, grey = trials.photographs()[1], create("psnr:color=luma")
    found = trials.autoencoded(create("adm").as_loss(), 96, 2, steps=150)
    assert grey(found, unseen).min() > 20  # A flat picture has 12 to 18 dB.


def test_the_loss_of_adm_ranks_noise_above_nothing(pair):
    y, loss = pair[1], create("adm").as_loss()
    noise, flat = torch.randn_like(y), torch.full_like(y, 0.5)
    assert loss(y + 0.1 * noise, y) < 0.6 * loss(flat, y)
    for name in ("adm", "dlm"):
        loss = create(name).as_loss()
        assert loss(flat + 0.02 * noise, flat) < 1
    assert create("adm").as_loss()(F.pad(y[..., 8:-8, 8:-8], (8,) * 4), y) > 0.1


@pytest.mark.parametrize("spec", ["ssim", "mse", "l1", "se+sd", "adm"])
def test_a_recipe_ignores_the_images_units(spec, pair):
    x, y = (t[..., :64, :64] for t in pair)
    expected = torchiqa.loss(spec)(x, y)
    assert_same(torchiqa.loss(spec, data_range=(-1, 1))(2 * x - 1, 2 * y - 1), expected)
    assert_same(torchiqa.loss(spec)(x, (255 * y).round().byte()), expected)
    assert_same(torchiqa.loss(spec)(7 * x, 7 * y, data_range=torch.tensor([7])), expected)


def test_a_recipe_for_your_own_parts_leaves_them_as_they_were():
    class Edges(torch.nn.Module):
        higher_is_better = False

        def __init__(self):
            super().__init__()
            self.layers = torch.nn.Sequential(torch.nn.Conv2d(1, 4, 3), torch.nn.BatchNorm2d(4))

        def forward(self, x, y):
            return 1000 * (self.layers(x) - self.layers(y)).abs()

    metric = torchiqa.Pooled(Edges(), pooling.Weighted(torch.rand(256, 256)))
    before, seed = str(metric.state_dict()), torch.get_rng_state()
    with torch.no_grad():
        loss = torchiqa.loss(metric)
    assert loss.terms[1].metric is metric
    assert str(metric.state_dict()) == before
    assert torch.equal(torch.get_rng_state(), seed)
    assert 1 / 3 < trials.gradient_ratio(lambda x, y: loss(x[:, :1], y[:, :1])) / 3**0.5 < 3


def test_a_metric_with_no_gradient_is_explained():
    with pytest.raises(ValueError, match="Choose the weights yourself"):
        torchiqa.loss(torchiqa.wrap(lambda x, y: (x - y).detach().abs().mean(), False))


def test_loss_warns_of_the_very_failures_in_the_docs():
    page, failures = (
        (ROOT / "docs/recipes.md").read_text(),
        json.loads(recipes.FAILURES.read_text()),
    )
    named = re.findall(r"^\| `(\w+)` \| .*\*\*fails\*\*: ", page, re.M)
    paired = re.findall(r"^\| `(\w+\+\w+)` \| (?:it|from)", page, re.M)
    assert {*named, *paired} == failures.keys()
    assert set(torchiqa.list_metrics("full")) <= set(re.findall(r"^\| `(\w+)` \|", page, re.M))
    with pytest.warns(UserWarning, match=re.escape(next(iter(failures.values())))):
        torchiqa.loss(next(iter(failures)))
    with pytest.warns(UserWarning, match="no reference"):
        torchiqa.loss("piqe")
