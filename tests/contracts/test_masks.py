"""A mask selects pixels, and changes nothing else."""

import pytest
import skimage.data
import torch

from tests.harness import assert_same
from torchiqa import create


@pytest.fixture
def noisy():
    y = torch.from_numpy(skimage.data.camera()[:128, 100:228])[None, None] / 255
    return y + 0.03 * torch.randn(y.shape), y


@pytest.mark.parametrize(
    "spec",
    [
        *("ssim", "ssim:preset=3dgs", "ssim:downsample=2", "ms_ssim:scales=3", "gmsd", "gms+mean"),
        *("gsim", "gsm", "fsim", "vsi", "ssim+sd", "ssim+iw", "add_ssim:scales=2", "dlm"),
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
