"""``torchiqa.loss``. ``benchmarks.recipes`` measures what the recipes gain in training."""

import math
import pickle
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import torchiqa
from benchmarks import trials
from tests.harness import assert_same, build
from torchiqa import create, pooling
from torchiqa.metrics.full.anchor import Anchor

LARGE = [name for name in torchiqa.list_metrics("full") if build(name).min_size() > 32]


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


def test_only_a_metric_with_no_reference_is_warned_of():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for spec in ("charbonnier", "ergas", "ae+mad", "gms+add"):
            torchiqa.loss(spec)
    with pytest.warns(UserWarning, match="no reference"):
        torchiqa.loss("piqe")


def noisy(y, noise=0.03):
    return y + noise * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("spec", ["psnr", "vif", "vifp", "dlm", "adm", "ssimulacra2"])
def test_at_40_db_every_crop_gets_about_the_gradient_of_l1(spec):
    photo = trials.portrait(80)
    y = torch.cat([photo, 0.5 + photo / 20, 0.5 + photo / 200, torch.full_like(photo, 0.5)])
    x = noisy(y, 0.01).requires_grad_()
    ours, plain = (
        torch.autograd.grad(f(x, y), x)[0].flatten(1).norm(dim=1)
        for f in (torchiqa.loss(spec), F.l1_loss)
    )
    assert (ours / plain).log().abs().max() < math.log(3)


@pytest.mark.parametrize("spec", [*LARGE, "gms+add", "ssim+snw", "ms_ssim:preset=piq"])
def test_a_recipe_takes_crops_that_the_score_refuses(spec):
    metric, y = build(spec), trials.portrait(45)[..., :32, :]
    loss, x = torchiqa.loss(metric), noisy(y).requires_grad_()
    (gradient,) = torch.autograd.grad(loss(x, y), x)
    assert 1 / 3 < gradient.norm() * x.numel() ** 0.5 < 3
    assert loss(y, y) < 1e-6
    if metric.takes_mask:
        mask = torch.arange(45).expand(32, -1) < 30
        assert_same(loss(x.masked_fill(~mask, torch.nan), y, mask), loss(x, y, mask))
    if metric.min_size() > 32:
        for strict in (metric, metric.as_loss()):
            with pytest.raises(ValueError, match=f"at least {metric.min_size()}"):
                strict(x, y)
        with pytest.raises(ValueError, match="at least 32"):
            loss(x[..., :31], y[..., :31])


@pytest.mark.parametrize(
    ("spec", "side", "count"),
    [
        *(("ms_ssim", *case) for case in ((32, 2), (43, 2), (44, 3), (96, 4), (176, 5))),
        *(("add_ssim", *case) for case in ((40, 2), (41, 3), (160, 4), (161, 5))),
    ],
)
def test_a_crop_gets_the_scales_that_fit_at_their_own_weights(spec, side, count):
    y = trials.portrait(side)
    fewer = create(spec, scales=count, weights=(0.0448, 0.2856, 0.3001, 0.2363, 0.1333)[:count])
    assert_same(torchiqa.loss(spec).terms[1](noisy(y), y), fewer.as_loss()(noisy(y), y))


def test_a_metric_with_no_scales_to_drop_gets_the_crop_mirrored():
    y = trials.portrait(32)
    x, y, wide_x, wide_y = (
        torch.from_numpy(np.pad(t, [(0, 0)] * 2 + [(added, added)] * 2, "symmetric"))
        for added in (0, 1)
        for t in (noisy(y), y)
    )
    assert_same(torchiqa.loss("mad").terms[1](x, y), create("mad").as_loss()(wide_x, wide_y))


@pytest.mark.parametrize("spec", ["ms_ssim", "add_ssim", "adm", "psnr"])
def test_a_recipe_compiles_and_pickles_on_small_crops(spec):
    loss, y = torchiqa.loss(spec), trials.portrait(32)
    expected = loss(noisy(y), y)
    assert torch.equal(pickle.loads(pickle.dumps(loss))(noisy(y), y), expected)
    torch.compiler.reset()
    compiled = torch.compile(loss, backend="eager", fullgraph=True)
    torch.testing.assert_close(compiled(noisy(y), y), expected)


@pytest.mark.parametrize("backend", ["auto", "portable"])
def test_the_anchor_has_its_closed_form(backend):
    y, anchor = torch.full((1, 3, 8, 6), 0.5), Anchor(backend=backend)
    red = torch.tensor([0.2, -0.1, -0.1]).view(3, 1, 1)
    stripes = torch.tensor([0.1, -0.1]).repeat(3)
    cases = (0.1, 0.01, 0), (red, 0.02, 0.02), (stripes, 0.01, 4 * 0.01), (0, 0, 0)
    for error, square, faults in cases:
        expected = square**0.5 + (faults + 0.05**2) ** 0.5 - 0.05
        assert anchor(y + error, y).item() == pytest.approx(expected, abs=1e-6)
    mask = torch.arange(6).expand(8, -1) < 4
    assert_same(anchor((y + red).masked_fill(~mask, 1), y, mask), anchor(y + red, y))
    bands = torch.rand(2, 5, 8, 8)
    assert_same(anchor(bands, bands * 0), bands.square().mean((1, 2, 3)).sqrt())


def test_the_recipe_for_adm_minds_lost_contrast_more_than_added():
    y, term = trials.portrait(64), torchiqa.loss("adm").terms[1]
    change = 0.1 * (y - y.mean((2, 3), keepdim=True))
    assert term(y - change, y) > 1.5 * term(y + change, y) > 0
