"""Learn where damage matters: ``python examples/learned_pooling.py [STEPS]``.

A pooling learns a weight for each part of the frame from scores alone. The scores here are made
up, by a viewer who looks up and to the left; real ratings would take their place.
``out/learned_pooling.png`` shows a damaged image, that viewer's gaze, and the learned weights.
"""

import sys
from pathlib import Path

import torch
import torch.nn.functional as F

import torchiqa
from torchiqa import maps, pooling
from torchiqa.data import photograph
from torchiqa.io.writing import write_image

STEPS, SIDE = int(sys.argv[1]) if sys.argv[1:] else 400, 96
torch.manual_seed(0)


class Attention(pooling.Pooling):
    def __init__(self):
        super().__init__()
        self.logits = torch.nn.Parameter(torch.zeros(1, 1, 8, 8))

    def weights(self, size):
        return F.interpolate(self.logits, size, mode="bicubic").exp()

    def forward(self, local):
        return local.weighted(self.weights(local.values.shape[2:])).mean()


def damaged(photo, count):
    """Crops with patches of noise, and their originals."""
    corners = torch.randint(300 - SIDE, (count, 2))
    clean = torch.stack([photo[:, i : i + SIDE, j : j + SIDE] for i, j in corners])
    strength = F.interpolate(torch.randn(count, 1, 6, 6), SIDE, mode="bilinear").relu()
    return (clean + 0.1 * strength * torch.randn_like(clean)).clamp(0, 1), clean


seen, unseen = (torchiqa.read_image(photograph(name)) / 255 for name in ("coffee", "astronaut"))
near = (-((torch.linspace(0, 1, SIDE) - 0.35) / 0.25).square()).exp()
gaze, local = torch.outer(near, near), maps.SSIM(padding="reflect")
viewer = torchiqa.Pooled(local, pooling.Weighted(gaze))
metric = torchiqa.Pooled(local, attention := Attention())

test = damaged(unseen, 64)
before = F.l1_loss(metric(*test), viewer(*test)).item()
optimiser = torch.optim.Adam(metric.parameters(), 0.05)
for _ in range(STEPS):
    batch = damaged(seen, 8)
    optimiser.zero_grad()
    F.mse_loss(metric(*batch), viewer(*batch)).backward()
    optimiser.step()
after = F.l1_loss(metric(*test), viewer(*test)).item()
print(f"Mean gap to the viewer's scores, on an unseen photograph: {before:.4f} -> {after:.4f}")
print("To train images with it:", torchiqa.loss(metric.requires_grad_(False)))

planes = gaze, attention.weights((SIDE, SIDE))[0, 0]
Path("out").mkdir(exist_ok=True)
panels = [test[0][0], *((plane / plane.max()).expand(3, -1, -1) for plane in planes)]
write_image("out/learned_pooling.png", torch.cat(panels, 2))
