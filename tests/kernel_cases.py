"""Each kernel against its portable definition in float64. Shared by the CPU and Triton tests."""

import math

import torch

import torchiqa
from torchiqa.kernels import (
    dispatch,
    filter,
    gms,
    mse,
    pointwise,
    resize,
    selection,
    shrink,
    ssim,
    wavelet,
)
from torchiqa.kernels.kernel import Operands
from torchiqa.transforms import filters
from torchiqa.transforms.resize import Axis

LUMA = (0.299, 0.587, 0.114)
RAMP = filters.Stencil(((1.0, 2.0, 0.0, -1.0), (0.5, -3.0, 2.0, 4.0), (1.0, 0.0, 0.0, 2.0)))
POOLED = [
    gms.Pooling(gms.Settings(gms.PREWITT, 170.0, padding), shrinking, *form)
    for padding, shrinking, form in (
        (1, shrink.Settings(2, False, True, *LUMA), (True, True)),
        (2, shrink.Settings(2, True), (True, False, True)),
        (0, shrink.Settings(1, True, True, *LUMA, 16.0), ()),
        (1, shrink.Settings(1), (False, False, True)),
    )
]

CASES = {
    **{f"ssim_map-{p}": (ssim.SSIM_MAP, ssim.Settings(padding=p)) for p in range(3)},
    **{f"ssim_mean-{p}": (ssim.SSIM_MEAN, ssim.Settings(padding=p)) for p in range(3)},
    "ssim_l1": (ssim.SSIM_MEAN, ssim.Settings(base=0.0, share=0.2, l1=0.8)),
    "ssim_box": (ssim.SSIM_MEAN, ssim.Settings(window=7, sigma=0.0, luminance=False)),
    "ssim_narrow": (ssim.SSIM_MAP, ssim.Settings(window=3, padding=2)),
    "ssim_scales": (ssim.SSIM_SCALES, ssim.Settings(window=5, scales=2)),
    "ms_ssim": (ssim.MS_SSIM, ssim.Settings(window=5, scales=2)),
    "ms_ssim-loss": (ssim.MS_SSIM, ssim.Settings(window=3, scales=5, padding=2, loss=True)),
    "ssim_scales-2": (ssim.SSIM_SCALES, ssim.Settings(window=3, scales=3, padding=2)),
    **{f"gms-{p}": (gms.GMS_MAP, gms.Settings(gms.SCHARR, 170.0, p, 0.5)) for p in range(3)},
    **{f"gms_pooled-{k}": (gms.GMS_POOLED, pooling) for k, pooling in enumerate(POOLED)},
    "psnr": (mse.PSNR, mse.Settings(1 / 255)),
    "psnr_loss": (mse.PSNR, mse.Settings(1 / 255, True)),
    "mse": (mse.MSE, mse.Settings(1 / 255)),
    "mse_loss": (mse.MSE, mse.Settings(1 / 255, True)),
    **{
        f"shrink-{f}-{mirrored}": (shrink.SHRINK, shrink.Settings(f, mirrored))
        for f in (2, 3, 4, 7)
        for mirrored in (False, True)
    },
    "resize-rows": (resize.RESIZE, (-2, 0.3, "bicubic")),
    "resize-columns": (resize.RESIZE, (-1, 2.5, "bilinear")),
    "wavelet": (wavelet.WAVELET, None),
    "grey": (shrink.SHRINK, shrink.Settings(1, True, True, *LUMA)),
    "grey-halved": (shrink.SHRINK, shrink.Settings(2, False, True, *LUMA, 16.0)),
    **{f"filter-{p}": (filter.FILTER, filter.Settings(RAMP, p, 1)) for p in filters.PADDINGS},
    **{
        f"filter-{p}-{stride}": (
            filter.FILTER,
            filter.Settings(filters.separable((1.0, 4.0, 6.0, 3.0), (2.0, -1.0, 5.0)), p, stride),
        )
        for p in ("valid", "zeros", "reflect")
        for stride in (2, 3)
    },
}
FAMILIES = [
    *("ssim_l1", "ssim_mean-1", "ssim_map-0", "ms_ssim-loss", "gms-2", "gms_pooled-0", "psnr_loss"),
    *("grey-halved", "shrink-3-True", "wavelet", "filter-reflect", "resize-rows"),
]
"""A case for each CUDA kernel."""
SEAMS = ((2, 3, 300, 532), (2, 3, 301, 531))
"""Many tiles, with aligned rows and with ragged ones."""
LAYOUTS = {
    "contiguous": lambda t: t,
    "channels_last": lambda t: t.contiguous(memory_format=torch.channels_last),
    "strided": lambda t: t.repeat_interleave(2, -1)[..., ::2],
}


def on(device):
    return [case for case, (kernel, _) in CASES.items() if device in kernel.devices]


def compare(
    case, shape, layout="contiguous", device="cpu", dtype=torch.float32, weighted=False, alike=False
):
    """Assert that value and gradients agree: within 1e-5, and 1e-4 relative.

    The images have different ranges, unless ``alike``.
    """
    kernel, settings = CASES[case]
    if case == "wavelet":
        shape = (*shape[:2], *(side + side % 2 for side in shape[2:]))
    if kernel is resize.RESIZE:
        dim, scale, kind = settings
        settings = Axis(dim, shape[dim], math.ceil(shape[dim] * scale), kind, scale)
    generator = torch.Generator().manual_seed(math.prod(shape))
    y = torch.rand(shape, generator=generator)
    x = y * 0.8 + 0.2 * torch.rand(shape, generator=generator)
    unary = kernel.name in ("shrink", "filter", "wavelet", "resize")
    weight = None
    if weighted:
        size = [side - 2 * settings.inset for side in shape[2:]]
        weight = torch.rand(shape[0], 1, *size, generator=generator) * 2
    results = []
    for backend, kind in (("fused", dtype), ("portable", torch.float64)):
        a, b = (LAYOUTS[layout](t.to(device, kind)).detach().requires_grad_() for t in (x, y))
        w = None if weight is None else weight.to(device, kind)
        affine = (200.0, 30.0) * 2 if alike else (255.0, 3.0, 250.0, 1.0)
        operands = Operands(a, None if unary else b, w, affine, kind)
        out = dispatch.run(kernel, operands, settings, backend)
        upstream = torch.rand(out.shape, generator=torch.Generator().manual_seed(1)).to(out)
        results.append((out, *torch.autograd.grad(out, [a] if unary else [a, b], upstream)))
    assert_agreement(results, dtype)


def compare_formula(shape, summed, device="cpu", dtype=torch.float32):
    """A formula with every kind of step, on a strided input and one that broadcasts."""
    generator, results = torch.Generator().manual_seed(0), []
    x = torch.rand(shape, generator=generator)
    y = torch.rand(1, 1, shape[2], 1, generator=generator)
    for backend, kind in (("auto", dtype), ("portable", torch.float64)):
        inputs = [LAYOUTS["strided"](t.to(device, kind)).requires_grad_() for t in (x, y)]
        assert pointwise.is_fused(inputs[0], backend) == (backend == "auto")
        out = pointwise.run(pointwise.every_step, *inputs, backend=backend, summed=summed)
        results.append((out, *torch.autograd.grad(out.square().sum(), inputs)))
    assert_agreement(results, dtype)


def compare_metric(spec, shape, device="cpu"):
    """Score plus loss, with both gradients, in float64. One reference serves the batch."""
    generator, results = torch.Generator().manual_seed(0), []
    y = torch.rand(1, *shape[1:], generator=generator, dtype=torch.float64)
    x = 0.8 * y + 0.2 * torch.rand(shape, generator=generator)
    for backend in ("auto", "portable"):
        metric = torchiqa.create(spec, backend=backend)
        inputs = [t.to(device).detach().requires_grad_() for t in (x, y)]
        out = metric(*inputs) + metric.as_loss("none")(*inputs)
        fixed = metric(*(t.detach() for t in inputs))
        results.append((out + fixed, *torch.autograd.grad(out.sum(), inputs)))
    torch.testing.assert_close(*results, rtol=1e-7, atol=1e-10)


def compare_selection(size, dtype, device="cpu"):
    """Against a sort, on rows with both signs, ties, infinities and NaN."""
    values = torch.randn(3, size, generator=torch.Generator().manual_seed(size), dtype=dtype)
    values[1], values[2, ::7] = values[1].round(), values[2, ::7] * math.inf
    values[2, 1::50], values[2, 2::50] = math.nan, -math.nan
    operands, ordered = Operands.plain(values.to(device)[:, None, None]), values.sort(1).values
    for first, many in ((1, 1), (max(size // 2, 1), min(size, 2)), (size, 1)):
        found = dispatch.run(selection.SELECTION, operands, selection.Ranks(first, many), "fused")
        expected = ordered[:, first - 1 : first - 1 + many]
        torch.testing.assert_close(found.cpu(), expected, rtol=0, atol=0, equal_nan=True)


def check_extremes(spec, x, y):
    """Identical and flat images cost exactly 0, and a NaN spoils its own image alone."""
    loss = torchiqa.create(spec, backend="fused").as_loss("none")
    same = torch.cat([y[:1], y[:1] * 0, y[:1] * 0 + 0.3])
    leaf = same.clone().requires_grad_()
    values = loss(leaf, same)
    assert not values.any()
    assert not torch.autograd.grad(values.sum(), leaf)[0].any()
    spoiled = torch.cat([x[:1], x[:1]])
    spoiled[0, 1, -1, -1] = math.nan
    assert loss(spoiled, y[:1]).isnan().tolist() == [True, False]


def compare_dtype(spec, dtype, x, y):
    x, y = (t.to(dtype) if dtype.is_floating_point else (t * 255).to(dtype) for t in (x, y))
    scale = 1 if dtype.is_floating_point else 255
    expected = torchiqa.create(spec, backend="portable")(x.double() / scale, y.double() / scale)
    found = torchiqa.create(spec, backend="fused")(x, y)
    torch.testing.assert_close(found.double(), expected, rtol=1e-5, atol=1e-5)


def assert_agreement(results, dtype):
    (value, *gradients), (expected, *expected_gradients) = results
    tolerance = 1e-5 if dtype == torch.float32 else 1e-12
    assert (value - expected).abs().max() <= tolerance * max(1, expected.abs().max())
    for ours, theirs in zip(gradients, expected_gradients, strict=True):
        assert (ours - theirs).abs().max() <= 10 * tolerance * theirs.abs().max()
