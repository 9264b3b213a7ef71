"""A replayed score must be the score that a fresh metric gives."""

import copy
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchiqa
from torchiqa import maps, pooling
from torchiqa.core.reader import Reader
from torchiqa.kernels.replay import CALLS_BEFORE_RECORDING

REPLAYED = [
    *("mse", "psnr", "psnr:color=luma", "ssim", "ssim:downsample=2", "gmsd", "gms+dd", "gms+ht"),
    *("gsim+mad", "ssim+sd"),
]
# Each of these has torch operations before, between or after its kernels.
MIXED = [
    *("psnr:crop_border=2", "psnr:quantize=true", "gmsd:preset=paper", "ssim:window=21", "se+sd"),
    *("gms+mean", "ssim+percentile", "ssim+minkowski", "gms+rw", "ssim+w", "gms+dev", "gsm"),
    *("vsi", "add_ssim:scales=2", "ssim:video=true", "ssim:backend=portable"),
]


def images(shape=(2, 3, 40, 45), dtype=torch.float32):
    y = torch.rand(shape)
    pair = y.lerp(torch.rand(shape), torch.rand(()) / 2), y
    return tuple((t * 255).byte() if dtype == torch.uint8 else t.to(dtype) for t in pair)


def warmed(spec, make=images):
    metric = torchiqa.create(spec) if isinstance(spec, str) else spec
    for _ in range(CALLS_BEFORE_RECORDING + 1):
        metric(*make())
    return metric


def assert_fresh(metric, x, y):
    expected = torchiqa.create(metric.spec)(x, y)
    torch.testing.assert_close(metric(x, y), expected, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("spec", REPLAYED)
def test_like_inputs_are_not_read_again(spec, monkeypatch):
    inputs = [images() for _ in range(3)]
    expected = [torchiqa.create(spec)(*pair) for pair in inputs]
    metric = warmed(spec)
    monkeypatch.delattr(Reader, "read")
    assert torch.equal(torch.stack([metric(*pair) for pair in inputs]), torch.stack(expected))


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float16, torch.float32, torch.float64])
@pytest.mark.parametrize("spec", REPLAYED + MIXED)
def test_new_pixels_get_new_scores(spec, dtype):
    metric = warmed(spec, lambda: images(dtype=dtype))
    x, y = images(dtype=dtype)
    for pair in ((x, y), (y, x), (x, x)):
        assert_fresh(metric, *pair)


@pytest.mark.parametrize("spec", ["psnr", "ssim", "gmsd"])
@pytest.mark.parametrize(
    "change",
    [
        lambda x, y: (x[..., 1:], y[..., 1:]),
        lambda x, y: (x, y[:1]),
        lambda x, y: (x[0], y[0]),
        lambda x, y: (x.double(), y),
        lambda x, y: (x, (y * 255).byte()),
        lambda x, y: (x.contiguous(memory_format=torch.channels_last), y),
        lambda x, y: (x.index_fill(3, torch.tensor([20]), torch.nan), y),
        lambda x, y: (torch._neg_view(-x), y),
    ],
)
def test_other_inputs_before_and_after(spec, change):
    metric = warmed(spec)
    assert_fresh(metric, *change(*images()))
    warmed(metric, lambda: change(*images()))
    assert_fresh(metric, *change(*images()))
    assert_fresh(metric, *images())


def test_one_tensor_as_both_inputs_is_not_recorded():
    metric = warmed("ssim", lambda: images()[:1] * 2)
    assert_fresh(metric, *images())


def test_an_option_that_is_set_later_counts():
    x, y = images()
    metric = warmed("gms+dd")
    metric.pooling.alpha = 0.1
    assert torch.equal(metric(x, y), torchiqa.create("gms+dd:alpha=0.1")(x, y))
    warmed(metric).data_range = 2.0
    assert torch.equal(metric(x, y), torchiqa.create("gms+dd:alpha=0.1,data_range=2")(x, y))


def test_gradients_masks_and_errors_still_come():
    metric, (x, y) = warmed("ssim"), images()
    assert metric(x.clone().requires_grad_(), y).grad_fn is not None
    assert not torch.equal(metric(x, y, mask=torch.rand(2, 1, 40, 45)), metric(x, y))
    with pytest.raises(TypeError, match="needs a reference"):
        metric(x)


def test_inference_mode_comes_and_goes():
    with torch.inference_mode():
        metric = warmed("gmsd")
        assert_fresh(metric, *images())
    assert not metric(*images()).is_inference()
    assert_fresh(metric, *images())


def test_outside_parts_run_on_each_call():
    class Counting(pooling.StandardDeviation):
        def forward(self, local):
            calls.append(1)
            return super().forward(local)

    calls = []
    warmed(torchiqa.Pooled(maps.GMS(), Counting()))(*images())
    assert len(calls) == CALLS_BEFORE_RECORDING + 2


def test_copies_hold_no_addresses():
    metric = warmed("gmsd")
    torch.save(metric, io.BytesIO())
    for twin in (copy.deepcopy(metric), pickle.loads(pickle.dumps(metric))):
        assert_fresh(twin, *images())


def test_a_shallow_copy_keeps_its_own_options():
    metric = torchiqa.create("psnr")
    twin = copy.copy(metric)
    twin.data_range = 2.0
    warmed(twin)
    assert_fresh(metric, *images())


def test_threads_share_one_metric():
    inputs = [images((2, 3, 200, 210)) for _ in range(8)]
    expected = torch.stack([torchiqa.create("gmsd")(*pair) for pair in inputs])
    metric = torchiqa.create("gmsd")
    with ThreadPoolExecutor(4) as pool:
        scores = list(pool.map(lambda pair: metric(*pair), inputs * 20))
    assert torch.equal(torch.stack(scores), expected.repeat(20, 1))
