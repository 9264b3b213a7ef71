"""Every dtype, range and size is scored right, or the user is told."""

import math
import warnings

import piq
import pytest
import torch

from tests.harness import assert_same
from torchiqa import create, pooling
from torchiqa.core.inputs import range_warnings

DTYPES = sorted({v for v in vars(torch).values() if isinstance(v, torch.dtype)}, key=str)
pytestmark = pytest.mark.filterwarnings("error:.*data_range")


def as_dtype(images, dtype):
    """The same values; or, where torch cannot convert to it, a tensor of that dtype."""
    with warnings.catch_warnings(action="ignore"):
        try:
            return images.to(dtype)
        except (RuntimeError, NotImplementedError):
            return torch.empty(images.shape, dtype=dtype)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("spec", ["psnr", "mse", "ssim", "gmsd", "ms_ssim:scales=2", "adm"])
def test_each_dtype_is_scored_right_or_refused(spec, dtype):
    images = 2.0 ** torch.randint(0, 4, (2, 1, 3, 32, 32))  # Every dtype of numbers holds these.
    if dtype == torch.bool:
        images = (images > 2).float()
    given, peak = [as_dtype(t, dtype) for t in images], images.max().item()
    expected, fresh, used = (create(spec, data_range=peak) for _ in range(3))
    used(*images)
    numbers = str(dtype).split(".")[1].startswith(("bool", "bfloat", "complex", "float8"))
    numbers |= dtype.itemsize > 1 and "bits" not in str(dtype) and "qint" not in str(dtype)
    numbers |= dtype in (torch.int8, torch.uint8)
    for metric in (fresh, fresh, used, used):
        if numbers and (spec in ("psnr", "mse") or not dtype.is_complex):
            assert_same(metric(*given), expected(*images))
        else:
            with pytest.raises(TypeError, match=r"complex images|packed or quantised"):
                metric(*given)


def test_complex_errors_count_both_parts(pair):
    a, psnr = pair[1], create("psnr", data_range=1)
    x, y = torch.complex(a, a.flip(-1)).requires_grad_(), torch.complex(a, a * 0)
    assert [psnr(x, y).item(), psnr(x, a).item()] == pytest.approx([3.7702] * 2, abs=1e-4)
    assert torch.autograd.grad(psnr.as_loss()(x, y), x)[0].isfinite().all()


@pytest.mark.parametrize("backend", ["fused", "portable"])
@pytest.mark.parametrize("warm", [False, True])
def test_data_far_from_its_range_keeps_its_precision(backend, warm, pair):
    metric, far = create("ssim", data_range=1, backend=backend), [t[:, :1] + 300 for t in pair]
    if warm:
        metric(*(t[:, :1].clone() for t in pair))
    with pytest.warns(UserWarning, match="far outside"):
        score = metric(*far)
    assert (score.dtype, score.item()) == (torch.float32, pytest.approx(0.857189, abs=1e-4))
    assert metric(*far) == score


@pytest.mark.parametrize("backend", ["fused", "portable"])
def test_ssim_stays_under_one_where_no_check_can_run(backend, pair, monkeypatch):
    metric = create("ssim", data_range=1, backend=backend)
    monkeypatch.setattr(range_warnings, "look", lambda *_: False)
    assert metric.map(*(t[:, :1] + 300 for t in pair)).max() <= 1


def test_a_later_call_out_of_range_is_refused(pair):
    metric = create("psnr")
    metric(*pair), metric(*pair)
    with pytest.raises(ValueError, match="far outside"):
        metric(pair[0] * 255, pair[1] * 255)


def test_data_that_fills_little_of_its_range_gets_a_notice(pair8, pair):
    twelve = [(t.int() * 16).to(torch.uint16) for t in pair8]
    with pytest.warns(UserWarning, match="small part.*data_range"):
        assert create("psnr")(*twelve).item() == pytest.approx(52.56, abs=0.05)
    for images, options in (([t * 1e-4 for t in pair], {}), (pair, {"data_range": 255})):
        with pytest.warns(UserWarning, match="small part.*data_range"):
            create("ssim", **options)(*images)
    assert create("psnr", data_range=4080)(*twelve).item() == pytest.approx(28.4406, abs=1e-3)
    dark = [t // 24 for t in pair8]
    for images in (dark, [t / 255 for t in dark], [(t.int() * 257).to(torch.uint16) for t in dark]):
        assert math.isfinite(create("psnr")(*images))


def test_a_guessed_shape_gets_a_notice_and_the_advice_works():
    values = torch.rand(4, 8, 8)
    with pytest.warns(UserWarning, match=r"\(N, 1, H, W\)"):
        assert_same(pooling.Mean()(values), values.mean()[None])
    with pytest.raises(ValueError, match=r"video=True.*\.transpose\(1, 2\)"):
        create("gmsd", volume=True)
    x, y = torch.rand(2, 1, 1, 5, 16, 16)
    slices = create("gmsd", video=True)(x.transpose(1, 2), y.transpose(1, 2))
    assert_same(slices[0], create("gmsd")(x[0, 0, :, None], y[0, 0, :, None]))


@pytest.mark.parametrize("size", [(161, 161), (321, 481), (200, 175)])
def test_odd_sizes_give_piqs_numbers(size, pair):
    x, y = (t.repeat(1, 1, 2, 2)[..., : size[0], : size[1]].double() for t in pair)
    assert_same(create("ms_ssim:preset=piq")(x, y)[0], piq.multi_scale_ssim(x, y), 2e-5)
    assert_same(create("iw_ssim")(x, y)[0], piq.information_weighted_ssim(x, y), 1e-4)


def test_the_error_for_a_small_image_names_what_fits():
    image = torch.rand(1, 3, 161, 161)
    with pytest.raises(ValueError, match="preset=piq fits 161; scales=4 fits 88"):
        create("ms_ssim")(image, image)
