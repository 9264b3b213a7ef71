"""A range for each image, windows for each axis, channels apart, and complex images."""

import pytest
import torch
from scipy import ndimage

import torchiqa
from tests.harness import NAMES, assert_same, build, floats_for
from torchiqa import create, maps, pooling

GREY = [name for name in NAMES if create(name)._is_grey()]


@pytest.mark.parametrize("name", GREY)
def test_a_grey_metric_takes_each_channel_alone(name):
    metric = build(name)
    inputs = [t[:1] for t in floats_for(metric, torch.float64)]
    metric.color = "channels"
    if name in ("gmsd", "add_ssim", "add_gsim"):  # Their maps have channels, pooled as one.
        assert (
            metric.as_loss()(inputs[1].mean(1, keepdim=True).expand(-1, 3, -1, -1), inputs[1]) > 0
        )
        return
    found, metric.color = metric(*inputs), "luma"
    assert_same(found, metric(*(t.transpose(0, 1) for t in inputs)).mean(0, keepdim=True), 1e-6)


def test_channels_apart_in_maps_parts_and_batches(pair):
    x, y = torch.cat([t[..., :48, :48] for t in pair]), pair[1][..., 2:50, :48]
    adm = create("adm:color=channels")
    assert_same(adm(x, torchiqa.Reusable(y)), adm(x, y.expand_as(x)))
    assert_same(sum(adm.decouple(x, y)), x)
    assert_same(adm.map(x, y), sum(create("adm").map(x[:, [c]], y[:, [c]]) for c in range(3)) / 3)
    local = maps.GSM(color="channels")(x, y)
    assert_same(local.values[:, 1:2], maps.GSM()(x[:, 1:2], y[:, 1:2]).values)
    assert_same(pooling.Mean()(local), create("gsm:color=channels")(x, y))
    with pytest.raises(ValueError, match="one channel at a time"):
        create("wang05:color=channels").features(y)


RANGED = ["mse", "l1", "charbonnier", "psnr", "ssim", "ms_ssim:scales=2", "gmsd", "adm", "se+sd"]


@pytest.mark.parametrize("spec", RANGED)
def test_a_range_for_each_image(spec):
    low, high = torch.tensor([-1000.0, 0.0]), torch.tensor([3000.0, 1e-4])
    unit = floats_for(create(spec), torch.float64)
    x, y = (low.view(2, 1, 1, 1) + t * (high - low).view(2, 1, 1, 1) for t in unit)
    ends = zip(low.tolist(), high.tolist(), strict=True)
    expected = torch.cat([create(spec, data_range=e)(x[k], y[k]) for k, e in enumerate(ends)])
    for found in (
        create(spec)(x, y, data_range=(low, high)),
        create(spec, data_range=(low[:, None, None, None], high))(x, y),
        create(spec, video=True)(x[None], y[None], data_range=(low[None], high[None]))[0],
    ):
        torch.testing.assert_close(found, expected, rtol=1e-5, atol=0)
    one = create(spec)(x[1], y[1], data_range=high[1].item())
    torch.testing.assert_close(one, expected[1:], rtol=1e-5, atol=0)


def test_a_range_for_one_call_leaves_the_next_alone(pair):
    ssim, (x, y) = create("ssim"), pair
    before = [ssim(x, y) for _ in range(2)][1]
    assert_same(ssim(x, y, data_range=2), create("ssim", data_range=2)(x, y))
    assert_same(torchiqa.functional.ssim(9 * x, 9 * y, data_range=torch.tensor(9)), before)
    assert torch.equal(ssim(x, y), before)
    assert create("ssim", data_range=torch.ones(2))._fingerprint() is None


def test_a_blank_slice_has_no_score_and_no_gradient():
    x, y = floats_for(create("ssim"))
    y[0] = 0
    with pytest.warns(UserWarning, match="data_range of 0"):
        assert create("ssim")(x, y, data_range=y.amax((1, 2, 3))).isnan().tolist() == [True, False]
        losses = torchiqa.loss("ssim", "none")(x.requires_grad_(), y, data_range=y.amax((1, 2, 3)))
    (gradient,) = torch.autograd.grad(losses.sum(), x)
    assert losses[0] == 0 and not gradient[0].any()
    assert gradient[1].isfinite().all() and gradient[1].any()


@pytest.mark.parametrize(
    ("span", "message"),
    [(torch.ones(3), "one for each image"), (torch.ones(2, 3), "shape"), (-torch.ones(2), "negat")],
)
def test_bad_ranges(span, message):
    with pytest.raises(ValueError, match=message):
        create("ssim")(*torch.rand(2, 2, 3, 16, 16), data_range=span)


def scipy_ssim(x, y, window, sigma):
    """Valid positions, by scipy's filters."""
    radius = [side // 2 for side in window]
    a, b, aa, bb, ab = (
        ndimage.gaussian_filter(t.numpy(), sigma, radius=radius)
        for t in (x, y, x * x, y * y, x * y)
    )
    top = (2 * a * b + 1e-4) * (2 * (ab - a * b) + 9e-4)
    local = top / ((a * a + b * b + 1e-4) * (aa + bb - a * a - b * b + 9e-4))
    return local[tuple(slice(r, -r or None) for r in radius)].mean()


@pytest.mark.parametrize(
    ("shape", "window", "sigma"),
    [
        ((3, 20, 24), (3, 11, 11), (0.5, 1.5, 1.5)),
        ((1, 50), (1, 11), 1.5),
        ((20, 24), 11, (1.0, 2.0)),
    ],
)
def test_a_window_for_each_axis(shape, window, sigma):
    y = torch.rand(shape, dtype=torch.float64)
    x = 0.8 * y + 0.2 * torch.rand_like(y)
    metric = create(create("ssim", window=window, sigma=sigma, volume=len(shape) == 3).spec)
    sides = window if isinstance(window, tuple) else (window,) * 2
    assert metric(x, y).item() == pytest.approx(scipy_ssim(x, y, sides, sigma))
    mask = torch.zeros(shape)
    mask[..., :18] = 1
    assert_same(metric(x, y, mask), metric(x[..., :18], y[..., :18]))
    assert torchiqa.loss(metric)(x, y) > 0


def test_windows_for_each_axis_at_several_scales():
    y = torch.rand(2, 1, 1, 200)
    rows = create("ms_ssim:window=(1,11),scales=3")
    assert_same(
        rows(0.7 * y, y),
        create("ms_ssim:scales=3")(*(t.expand(2, 1, 44, 200) for t in (0.7 * y, y))),
    )
    with pytest.raises(ValueError, match="at least 1×44"):
        rows(y[..., :43], y[..., :43])
    with pytest.raises(ValueError, match="volume=True"):
        create("ssim:window=(3,11,11)")(*torch.rand(2, 3, 16, 16))


CHANNELLED = ["mse", "psnr", "l1", "ssim", "ms_ssim:scales=2", "gsim:color=channels"]
CHANNELLED += ["adm:color=channels", "ssim+sd", "ssim+percentile", "ssim:downsample=2"]


@pytest.mark.parametrize("spec", CHANNELLED)
def test_a_mask_for_each_channel(spec):
    metric = create(spec)
    x, y = floats_for(metric, torch.float64)
    one = torch.rand_like(x[:, :1]) > 0.2
    assert_same(metric(x, y, one.expand_as(x)), metric(x, y, one), 1e-9)
    mask = torch.cat([one, one, one & False], 1)
    spoiled = x.masked_fill(~mask, torch.nan).requires_grad_()
    assert_same(metric(spoiled, y, mask), metric(x[:, :2], y[:, :2], one), 1e-9)
    (gradient,) = torch.autograd.grad(metric.as_loss()(spoiled, y, mask), spoiled)
    assert gradient.isfinite().all() and not gradient[~mask].any()


def test_masked_errors_count_each_valid_sample_once():
    x, y = floats_for(create("mse"))
    mask = torch.rand_like(x) < torch.tensor([0.9, 0.5, 0.1]).view(3, 1, 1)
    assert_same(create("mse")(x[0], y[0], mask[0]), (x - y)[0][mask[0]].square().mean()[None])
    for spec in ("gmsd", "vsi", "ssim:color=luma"):  # A grey or a colour needs every channel.
        assert_same(create(spec)(x, y, mask), create(spec)(x, y, mask.all(1, keepdim=True)))
    assert create("add_ssim:color=channels,scales=2")(x, y, mask).isfinite().all()


@pytest.mark.parametrize("spec", ["ssim", "mse", "adm"])
def test_complex_images_by_their_magnitude(spec):
    x, y = floats_for(create(spec))
    x[..., :4] = 0
    a, b = (torch.polar(t, 6 * torch.rand_like(t)) for t in (x, y))
    assert_same(create(spec, complex="magnitude")(a, b), create(spec)(x, y))
    loss = torchiqa.loss(spec, complex="magnitude")(a.requires_grad_(), y)
    assert_same(loss, torchiqa.loss(spec)(x, y))
    assert torch.autograd.grad(loss, a)[0].isfinite().all()
