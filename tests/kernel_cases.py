"""Each kernel against its portable definition in float64. Shared by the CPU and Triton tests."""

import math

import torch

import torchiqa
from torchiqa.kernels import dispatch, filter, gms, mse, pointwise, shrink, ssim, wavelet
from torchiqa.kernels.kernel import Operands
from torchiqa.transforms import filters

LUMA = (0.299, 0.587, 0.114)
RAMP = filters.Stencil(((1.0, 2.0, 0.0, -1.0), (0.5, -3.0, 2.0, 4.0), (1.0, 0.0, 0.0, 2.0)))

CASES = {
    **{f"ssim_map-{p}": (ssim.SSIM_MAP, ssim.Settings(padding=p)) for p in range(3)},
    **{f"ssim_mean-{p}": (ssim.SSIM_MEAN, ssim.Settings(padding=p)) for p in range(3)},
    "ssim_l1": (ssim.SSIM_MEAN, ssim.Settings(base=0.0, share=0.2, l1=0.8)),
    "ssim_box": (ssim.SSIM_MEAN, ssim.Settings(window=7, sigma=0.0, luminance=False)),
    "ssim_narrow": (ssim.SSIM_MAP, ssim.Settings(window=3, padding=2)),
    "ssim_scales": (ssim.SSIM_SCALES, ssim.Settings(window=5, scales=2)),
    "ssim_scales-2": (ssim.SSIM_SCALES, ssim.Settings(window=3, scales=3, padding=2)),
    **{f"gms-{p}": (gms.GMS_MAP, gms.Settings(gms.SCHARR, 170.0, p, 0.5)) for p in range(3)},
    "mse": (mse.MSE, mse.Settings(1 / 255)),
    "mse_loss": (mse.MSE, mse.Settings(1 / 255, True)),
    **{
        f"shrink-{f}-{mirrored}": (shrink.SHRINK, shrink.Settings(f, mirrored))
        for f in (2, 3, 4, 7)
        for mirrored in (False, True)
    },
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
LAYOUTS = {
    "contiguous": lambda t: t,
    "channels_last": lambda t: t.contiguous(memory_format=torch.channels_last),
    "strided": lambda t: t.repeat_interleave(2, -1)[..., ::2],
}


def compare(case, shape, layout="contiguous", device="cpu", dtype=torch.float32, weighted=False):
    """Assert that value and gradients agree: within 1e-5, and 1e-4 relative."""
    kernel, settings = CASES[case]
    if case == "wavelet":
        shape = (*shape[:2], *(side + side % 2 for side in shape[2:]))
    generator = torch.Generator().manual_seed(math.prod(shape))
    y = torch.rand(shape, generator=generator)
    x = y * 0.8 + 0.2 * torch.rand(shape, generator=generator)
    unary = kernel.name in ("shrink", "filter", "wavelet")
    weight = None
    if weighted:
        size = [side - 2 * settings.inset for side in shape[2:]]
        weight = torch.rand(shape[0], 1, *size, generator=generator) * 2
    results = []
    for backend, kind in (("fused", dtype), ("portable", torch.float64)):
        a, b = (LAYOUTS[layout](t.to(device, kind)).detach().requires_grad_() for t in (x, y))
        w = None if weight is None else weight.to(device, kind)
        operands = Operands(a, None if unary else b, w, (255.0, 3.0, 250.0, 1.0), kind)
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


def assert_agreement(results, dtype):
    (value, *gradients), (expected, *expected_gradients) = results
    tolerance = 1e-5 if dtype == torch.float32 else 1e-12
    assert (value - expected).abs().max() <= tolerance * max(1, expected.abs().max())
    for ours, theirs in zip(gradients, expected_gradients, strict=True):
        assert (ours - theirs).abs().max() <= 10 * tolerance * theirs.abs().max()
