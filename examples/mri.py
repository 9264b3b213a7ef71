"""Rebuild MRI volumes from a third of their spectrum: ``python examples/mri.py [STEPS]``.

The volumes are made-up phantoms: complex, with thick slices, and each in its own units.
``out/mri.png`` shows a slice of an unseen one, its plain reconstruction, and the network's.
"""

import sys
from pathlib import Path

import torch
from torch import nn

import torchiqa
from torchiqa.io.writing import write_image

STEPS, DEPTH, SIDE = int(sys.argv[1]) if sys.argv[1:] else 800, 4, 64
torch.manual_seed(0)
axes = (torch.linspace(-0.2, 0.2, DEPTH), *[torch.linspace(-1, 1, SIDE)] * 2)
grid = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
lines = (torch.fft.fftfreq(SIDE).abs() < 0.08) | (torch.rand(SIDE) < 0.2)


def scans(count):
    """Magnitudes from undersampled spectra, the true complex volumes, and where the body is."""
    body = (grid / torch.tensor([1, 0.9, 0.75])).norm(dim=-1) < 1
    centres, radii, levels = torch.rand(3, count, 8, 1, 1, 1, 3)
    inside = ((grid - centres + 0.5) / (0.1 + 0.4 * radii)).norm(dim=-1) < 1
    size = body * (0.8 + (inside * (levels[..., 0] - 0.5)).sum(1, keepdim=True)).abs()
    size = size * 10 ** (-5 * torch.rand(count, 1, 1, 1, 1))
    truth = torch.polar(size, grid[..., 1].expand_as(size))
    return torch.fft.ifft2(torch.fft.fft2(truth) * lines).abs(), truth, body


net = nn.Sequential(
    *(nn.Conv2d(1, 16, (3, 9), padding="same"), nn.GELU()),
    *(nn.Conv2d(16, 16, 3, padding="same", dilation=(1, 3)), nn.GELU()),
    nn.Conv2d(16, 1, 3, padding="same"),
)


def rebuilt(scan):
    scale = scan.amax((2, 3, 4), keepdim=True)
    slices = (3 * scan / scale - 1).view(-1, 1, SIDE, SIDE)
    return scan + net(slices).view_as(scan) * scale / 3


spec = "ssim:volume=true,window=(3,7,7),sigma=(0.6,1.5,1.5),complex=magnitude"
loss, optimiser = torchiqa.loss(spec), torch.optim.Adam(net.parameters(), 5e-3)
for _ in range(STEPS):
    scan, truth, _ = scans(1)
    optimiser.zero_grad()
    loss(rebuilt(scan), truth, data_range=truth.abs().amax((1, 2, 3, 4))).backward()
    optimiser.step()

with torch.no_grad():
    scan, truth, body = scans(4)
    ssim, peaks = torchiqa.create(spec), truth.abs().amax((1, 2, 3, 4))
    before, after = (ssim(x, truth, body, data_range=peaks).mean() for x in (scan, rebuilt(scan)))
    slices = [x[0, :, DEPTH // 2].abs() / peaks[0] for x in (truth, scan, rebuilt(scan))]
print(f"SSIM within the body, on unseen volumes: {before:.3f} -> {after:.3f}")
Path("out").mkdir(exist_ok=True)
write_image("out/mri.png", torch.cat(slices, 2).clamp(0, 1))
