"""Fit a photograph with Gaussians, by splatting's loss: ``python examples/splatting.py [STEPS]``.

``out/splatting.png`` shows the photograph, the first render and the last.
"""

import sys
from pathlib import Path

import torch
import torch.nn.functional as F

import torchiqa
from torchiqa.data import photograph
from torchiqa.io.writing import write_image

STEPS, SIDE, COUNT = int(sys.argv[1]) if sys.argv[1:] else 600, 128, 1000
torch.manual_seed(0)
photo = torchiqa.read_image(photograph("astronaut"))[None, :, :256, 100:356] / 255
target = F.avg_pool2d(photo, 256 // SIDE)

centres = torch.rand(2, COUNT, 1, requires_grad=True)
log_sizes = torch.full((2, COUNT, 1), -4.0, requires_grad=True)
colours = torch.rand(COUNT, 3, requires_grad=True)


def render():
    """As (1, H, W, 3), the layout that rasterisers give."""
    distance = (torch.linspace(0, 1, SIDE) - centres) / log_sizes.exp()
    down, across = (-distance.square().clamp(max=40) / 2).exp()
    painted = torch.einsum("kh,kwc->hwc", down, across[..., None] * colours[:, None])
    return (painted / (down.T @ across + 1e-6)[..., None])[None]


loss = torchiqa.loss({"l1": 0.8, "ssim:preset=3dgs": 0.2})  # One pass gives both terms.
rates = ((centres, 1e-3), (log_sizes, 2e-2), (colours, 3e-2))
optimiser = torch.optim.Adam([{"params": [p], "lr": rate} for p, rate in rates])
first = render().detach().permute(0, 3, 1, 2)
for step in range(STEPS):
    image = render().permute(0, 3, 1, 2)  # A view is read where it lies.
    optimiser.zero_grad()
    loss(image, target).backward()
    optimiser.step()
    if step % 100 == 0:  # Only reading a term waits for the device.
        print(step, {name: round(value.item(), 4) for name, value in loss.last.items()})

before, after = torchiqa.create("psnr")(torch.cat([first, image.detach()]), target)
print(f"PSNR: {before:.1f} -> {after:.1f} dB")
Path("out").mkdir(exist_ok=True)
write_image("out/splatting.png", torch.cat([target, first, image.detach()], 3)[0].clamp(0, 1))
