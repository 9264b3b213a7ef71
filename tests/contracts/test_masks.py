"""A mask selects pixels, and changes nothing else."""

from functools import partial

import pytest
import skimage.data
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

import torchiqa
from tests.harness import assert_same, build
from tests.kernel_cases import by_kernel
from torchiqa import create
from torchiqa.core.inputs import filling


@pytest.fixture
def noisy():
    y = torch.from_numpy(skimage.data.camera()[:128, 100:228])[None, None] / 255
    return y + 0.03 * torch.randn(y.shape), y


@pytest.mark.parametrize(
    "spec",
    [
        *("ssim", "ssim:preset=3dgs", "ssim:downsample=2", "ms_ssim:scales=3", "gmsd", "gms+mean"),
        *("gsim", "gsm", "fsim", "vsi", "ssim+sd", "ssim+iw", "add_ssim:scales=2", "dlm"),
        *("vifp", "haarpsi"),
    ],
)
@pytest.mark.parametrize("dropped", [0.01, 0.012, 0.1, 0.5])
def test_a_random_mask_keeps_the_score(spec, dropped, noisy):
    metric, mask = create(spec), torch.rand(128, 128) >= dropped
    assert metric(*noisy, mask=mask).item() == pytest.approx(metric(*noisy).item(), abs=0.03)


@pytest.mark.parametrize("spec", ["ssim", "ms_ssim:scales=3", "gmsd", "psnr"])
@pytest.mark.parametrize("dropped", [0.01, 0.1, 0.5, 0.9])
def test_each_valid_pixel_gets_a_gradient(spec, dropped, noisy):
    x, mask = noisy[0].double().requires_grad_(), torch.rand(1, 1, 128, 128) >= dropped
    create(spec).as_loss()(x, noisy[1], mask=mask).backward()
    assert torch.equal(x.grad != 0, mask)


@pytest.mark.parametrize(
    ("spec", "box"),
    [
        *(("ssim", box) for box in ((1, 127, 0, 128), (30, 45, 70, 83), (0, 50, 61, 128))),
        ("ms_ssim:scales=3", (16, 96, 32, 128)),
        ("gsim:padding=valid", (9, 40, 3, 77)),
        ("psnr", (5, 6, 7, 90)),
    ],
)
def test_a_rectangle_gives_its_crop(spec, box, noisy):
    inside, mask = (..., slice(*box[:2]), slice(*box[2:])), torch.zeros(128, 128)
    mask[inside] = 1
    assert_same(create(spec)(*noisy, mask=mask), create(spec)(*(t[inside] for t in noisy)))


def test_a_mask_selects_in_a_volume():
    y = torch.rand(1, 1, 24, 24, 24).cumsum(4) / 14
    x, mask = y + 0.05 * torch.randn(y.shape), torch.zeros(24, 24, 24)
    metric, inside = create("ssim:volume=true"), (..., slice(2, 20), slice(5, 24), slice(0, 13))
    mask[inside] = 1
    assert_same(metric(x, y, mask=mask), metric(x[inside], y[inside]))
    assert_same(metric(x, y, mask=torch.rand(24, 24, 24) > 0.3), metric(x, y), 0.03)


@pytest.mark.parametrize("spec", ["ssim", "psnr", "ms_ssim:scales=2", "adm", "gms+dd"])
def test_an_empty_mask_scores_nothing(spec, noisy):
    x, y = (t.expand(2, -1, -1, -1) for t in noisy)
    mask = torch.tensor([0.0, 1.0]).view(2, 1, 1, 1).expand_as(x)
    assert create(spec)(x, y, mask=mask).isnan().tolist() == [True, False]
    assert create(spec).as_loss("none")(x, y, mask=mask)[0] == 0


@pytest.mark.parametrize("weight", [-1, torch.nan, torch.inf])
def test_a_bad_weight_is_refused_on_a_later_call(weight, noisy):
    metric, mask = create("ssim"), torch.ones(128, 128)
    metric(*noisy, mask=mask)
    mask[3, 4] = weight
    with pytest.raises(ValueError, match="negative or NaN"):
        metric(*noisy, mask=mask)


PLACE = torch.arange(128) - 63.3
RADIUS = (PLACE**2 + PLACE[:, None] ** 2).sqrt()[None, None]
WINDOWED = ["ssim", "ms_ssim:scales=3", "gmsd", "fsim", "adm", "deep", "ssimulacra2", "vif", "vifp"]
WINDOWED += ["haarpsi", "laplacian"]


@pytest.mark.parametrize("spec", WINDOWED)
@pytest.mark.parametrize("mask", [RADIUS < 38, RADIUS > 25], ids=["disc", "hole"])
def test_an_error_on_the_rim_counts_about_as_it_does_unmasked(spec, mask, noisy):
    rim = mask & F.max_pool2d((~mask).float(), 3, 1, 1).bool()
    loss, (x, y) = build(spec).as_loss(), noisy
    on_rim, inside = (x.where(where, y) for where in (rim, mask))
    share = loss(on_rim, y, mask) / loss(inside, y, mask)
    assert 0.1 < share / (loss(on_rim, y) / loss(inside, y)) < 2
    assert loss(on_rim, y, mask) * mask.float().mean() < 2 * loss(on_rim, y)


@pytest.mark.parametrize("dropped", [0.3, 0.7, 0.9])
def test_holes_do_not_lift_a_score_nor_make_a_shift_noisy(dropped, noisy):
    metric, mask, (x, y) = create("ssim"), torch.rand(128, 128) >= dropped, noisy
    assert metric(x, y, mask) < metric(x, y) + 0.08
    assert create("vif")(x, y, mask) < create("vif")(x, y) + 0.08
    for region in (mask, RADIUS < 38):
        assert metric(y + 0.02, y, region) > metric(y + 0.02, y, weight=region) - 0.005


@settings(max_examples=40)
@given(
    st.integers(1, 40), st.integers(1, 40), st.floats(0, 1.8), st.floats(0, 1), st.integers(0, 99)
)
def test_the_kernel_fills_as_the_formula_does(height, width, level, grain, seed):
    torch.manual_seed(seed)
    blobs = F.interpolate(torch.rand(2, 1, 5, 5), (height, width))
    valid = (blobs + grain * torch.rand_like(blobs) > level).double()
    x, y, upstream = torch.rand(3, 2, 3, height, width, dtype=torch.float64)
    x = x.where(valid > 0, torch.nan).requires_grad_()
    create("ssim")  # It loads the kernels.
    found, expected = by_kernel(partial(filling.filled), x, y, valid), filling.fill(x, y, valid)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(t[0], x, upstream) for t in (found, expected)))


@pytest.mark.parametrize("spec", ["ssim:padding=reflect", "gms+mean:downsample=1", "l1"])
def test_a_weight_weighs_the_map_of_the_whole_images(spec, noisy):
    metric, weight = create(spec), torch.rand(128, 128) * (RADIUS < 38)
    expected = (metric.map(*noisy) * weight).sum() / weight.sum()
    assert_same(metric(*noisy, weight=weight)[0], expected)
    hidden = noisy[0].where(RADIUS < 60, torch.nan)
    assert_same(metric(hidden, noisy[1], RADIUS < 60, weight=weight)[0], expected)


@pytest.mark.parametrize("spec", WINDOWED)
def test_a_weight_sees_the_seam_of_an_inpainted_hole(spec, noisy):
    loss, y, hole = build(spec).as_loss("none"), noisy[1], RADIUS < 20
    x = y + 0.08 * hole
    assert loss(x, y, weight=hole) > loss(x, y) > 0
    assert_same(loss(x, y, weight=torch.full_like(y, 3)), loss(x, y))
    assert loss(x, y, weight=hole * 0) == 0
    assert build(spec)(x, y, weight=hole * 0).isnan()


@pytest.mark.parametrize("role", ["mask", "weight"])
def test_pixels_is_the_mean_over_the_batchs_valid_pixels(role):
    x, y = torch.rand(2, 3, 3, 24, 24)
    valid = torch.rand(3, 1, 24, 24) < torch.tensor([1, 0.01, 0]).view(3, 1, 1, 1)
    error = (x - y)[valid.expand_as(x)]
    loss = torchiqa.loss({"l1": 1, "mse": 2}, "pixels")
    assert_same(loss(x, y, **{role: valid}), error.abs().mean() + 2 * error.square().mean())
    assert_same(loss.last["l1"], error.abs().mean())
    assert loss(x, y, **{role: valid & False}) == 0
    assert_same(torchiqa.loss("ssim", "pixels")(x, y), torchiqa.loss("ssim")(x, y))
