"""How the contract tests build and feed each registered metric."""

import functools

import skimage.data
import torch

import torchiqa

NAMES = torchiqa.list_metrics()
WITH_REFERENCE = torchiqa.list_metrics("full") + torchiqa.list_metrics("reduced")
# Pairs that bring code which no named metric has.
PAIRS = [
    *("gms+dd", "gsim+mad", "se+dev:center=mode,order=3", "ssim+dev:center=median", "ssim+ht"),
    *("se+percentile", "gms+minkowski", "gms+rw", "ssim+w", "ssim+iw", "gsim+sw", "gms+snw"),
]


def build(spec, **options):
    return torchiqa.create(spec, **options)


@functools.cache
def _images(height, width):
    photo = torch.from_numpy(skimage.data.astronaut()).permute(2, 0, 1)
    reference = torch.stack([photo[:, top:, 150:][:, :height, :width] for top in (20, 90)])
    generator = torch.Generator().manual_seed(0)
    # Dither keeps every window off the exact ties where a metric may jump.
    reference = (reference * 0.8 + 20 + 4 * torch.rand(reference.shape, generator=generator)).byte()
    fine, coarse = (torch.randn(reference.shape, generator=generator) * 12 for _ in range(2))
    noise = (
        fine
        + 2 * coarse[:, :1].repeat_interleave(6, 2).repeat_interleave(6, 3)[..., :height, :width]
    )
    return (reference * 0.9 + 10 + noise).clamp(0, 255).byte(), reference


def bytes_for(metric):
    """Two distorted photographs and their references if needed, as small as the metric allows."""
    side = max(metric.least_side(), 48)
    return tuple(t.clone() for t in _images(side + 1, side + 6)[: 1 + metric.needs_reference])


def floats_for(metric, dtype=torch.float32):
    return tuple(images.to(dtype) / 255 for images in bytes_for(metric))


def assert_same(ours, theirs, tolerance=1e-4):
    torch.testing.assert_close(ours.double(), theirs.double(), rtol=tolerance, atol=tolerance / 10)
