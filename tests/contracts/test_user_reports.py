"""Faults that users of other libraries report, with the right results."""

import math

import pytest
import torch

import torchiqa
from tests.harness import NAMES, build
from torchiqa import create
from torchiqa.competition import synthesize

SSIM, PSNR = 0.792033, 28.4406  # Of the fixture ``pair``, in float64.


def gradient(loss, x, *rest, **options):
    x = x.clone().requires_grad_()
    value = loss(x, *rest, **options)
    return value, torch.autograd.grad(value, x)[0]


@pytest.mark.parametrize("spec", ["ms_ssim", "iw_ssim", "add_ssim", "vif", "vifp", "igm"])
def test_an_anticorrelated_output_can_recover(spec, pair):
    reference, loss = pair[1].double(), create(spec).as_loss()
    value, slope = gradient(loss, 1 - reference, reference)
    assert create(spec)(1 - reference, reference).isfinite().all()
    assert loss(1 - reference - 1e-3 * slope / slope.abs().max(), reference) < value


def test_a_constant_output_gives_finite_gradients(pair):
    reference, loss = pair[1], create("gmsd").as_loss()
    with torch.autograd.set_detect_anomaly(True):
        results = [gradient(loss, x, reference) for x in (reference * 0 + 0.5, reference)]
    assert all(slope.isfinite().all() for _, slope in results)
    assert results[1][0] == 0


@pytest.mark.parametrize("spec", ["vif", "vifp", "fsim", "vsi", "sr_sim", "haarpsi", "adm"])
def test_blank_frames_are_identical(spec):
    blank = torch.zeros(1, 3, 256, 256)
    value, slope = gradient(create(spec).as_loss(), blank, blank)
    assert (create(spec)(blank, blank).item(), value.item()) == (1, 0)
    assert slope.isfinite().all()


def test_mixed_precision(pair):
    with torch.autocast("cpu", torch.bfloat16):
        score = create("ssim")(*pair)
    assert (score.dtype, score.item()) == (torch.float32, pytest.approx(SSIM, abs=1e-5))
    value, slope = gradient(create("ssim"), pair[0].half(), pair[1])
    assert (slope.dtype, value.item()) == (torch.float16, pytest.approx(0.79202, abs=1e-5))


@pytest.mark.parametrize("backend", ["fused", "portable"])
def test_flat_patches_never_exceed_one(backend, device):
    flat = torch.arange(0.5, 0.985, 0.01, device=device).view(-1, 1, 1, 1).expand(-1, 1, 16, 16)
    ssim = create("ssim", backend=backend)
    scores = ssim(flat + 1e-7, flat)
    assert ((scores <= 1) & (scores >= 1 - 1e-6)).all()
    noisy = flat + 1e-3 * torch.randn_like(flat)
    assert (ssim(noisy, flat) - ssim(noisy.double(), flat.double())).abs().max() < 1e-4


@pytest.mark.parametrize("spec", ["ssim", "ms_ssim", "gmsd", "psnr", "adm"])
def test_a_permuted_render(spec, pair):
    leaf, target = (t.permute(0, 2, 3, 1).contiguous() for t in pair)
    loss = create(spec).as_loss()
    value, slope = gradient(lambda x: loss(x.permute(0, 3, 1, 2), target.permute(0, 3, 1, 2)), leaf)
    torch.testing.assert_close((value, slope.permute(0, 3, 1, 2)), gradient(loss, *pair))


def test_a_range_is_shifted_as_well_as_scaled(pair):
    score = create("ssim", data_range=(-1, 1))(*(2 * t - 1 for t in pair))
    assert score.item() == pytest.approx(SSIM, abs=1e-5)


@pytest.mark.parametrize(
    ("shape", "cure"), [((256, 256, 3), "2, 0, 1"), ((1, 256, 256, 3), "0, 3, 1, 2")]
)
def test_channels_last_are_named(shape, cure):
    with pytest.raises(ValueError, match=rf"256, 256, 3\).*seem to be last.*permute\({cure}\)"):
        create("ssim")(torch.rand(shape), torch.rand(shape))


@pytest.mark.parametrize(
    ("color", "psnr", "ssim"), [("y601", 32.4438, 0.907884), ("y601_8", 32.2392, 0.904842)]
)
def test_the_y_of_super_resolution_papers(color, psnr, ssim, pair8):
    options = {"color": color, "crop_border": 4}
    assert create("psnr", **options)(*pair8).item() == pytest.approx(psnr, abs=1e-3)
    assert create("ssim", **options)(*pair8).item() == pytest.approx(ssim, abs=1e-5)


def test_invalid_pixels_under_a_mask(pair):
    reference, mask = pair[1].clone(), (torch.arange(256) < 128).expand(256, 256)
    reference[..., 128:] = math.nan
    assert create("psnr")(pair[0], reference, mask=mask).item() == pytest.approx(28.1526, abs=1e-3)
    value, slope = gradient(create("ssim"), pair[0], reference, mask=mask)
    assert value.item() == pytest.approx(0.777099, abs=1e-5)
    assert slope.isfinite().all()


@pytest.mark.parametrize("name", [n for n in NAMES if n not in torchiqa.list_metrics("none")])
def test_a_loss_is_zero_only_at_the_reference(name, pair):
    loss = build(name).as_loss()
    assert loss(pair[1], pair[1]) == 0
    assert loss(*pair) > 0


def test_psnr_is_per_image():
    images = torch.tensor([0.1, 0.01]).view(2, 1, 1, 1).expand(2, 3, 8, 8)
    assert create("psnr")(images, images[:1] * 0).tolist() == pytest.approx([20, 40])


@pytest.mark.parametrize("name", torchiqa.list_metrics("none"))
def test_blank_and_tiny_pictures_without_a_reference(name, pair):
    metric, photo = build(name), pair[1]
    scores = metric(torch.cat([photo * 0, photo * 0 + 0.9, photo * 0 + 1]))
    assert (scores.isnan() if name == "biqi" else scores.isfinite()).all()
    if metric.min_size() > 32:
        with pytest.raises(ValueError, match="too small"):
            metric(photo[..., :32, :32])
    else:
        assert metric(photo[..., :32, :32]).isfinite().all()


def test_the_default_of_scikit_image(pair8):
    assert create("ssim:preset=skimage")(*pair8).item() == pytest.approx(0.795135, abs=1e-5)
    assert create("psnr")(*pair8).item() == pytest.approx(PSNR, abs=1e-3)


def test_synthesis_needs_no_setting(pair):
    reference = pair[1][..., 64:128, 64:128]
    found = synthesize(reference, vary="ssim", hold="mse")
    assert 0 <= found.image.min() <= found.image.max() <= 1
    assert create("ssim")(found.image, reference) > create("ssim")(found.start, reference) + 0.1
    held = [create("mse")(image, reference).item() for image in (found.image, found.start)]
    assert held[0] == pytest.approx(held[1], rel=1e-5)
