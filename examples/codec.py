"""Train a small learned codec for ADM: ``python examples/codec.py [STEPS]``.

``out/codec.png`` shows an unseen photograph, and what the codec makes of it after each loss.
"""

import sys
from pathlib import Path

import torch
from torch import nn

import torchiqa
from torchiqa.data import photograph
from torchiqa.io.writing import write_image

STEPS, PATCH, PRICE = int(sys.argv[1]) if sys.argv[1:] else 1000, 96, 0.01
*photos, unseen = (
    torchiqa.read_image(photograph(name)) / 255 for name in ("astronaut", "coffee", "chelsea")
)
unseen = unseen[None, :, 20:276, 100:356]


class Codec(nn.Module):
    def __init__(self):
        super().__init__()
        self.encode = nn.Sequential(nn.Conv2d(3, 32, 8, 4, 2), nn.GELU(), nn.Conv2d(32, 8, 1))
        self.decode = nn.Sequential(
            nn.Conv2d(8, 32, 3, 1, 1), nn.GELU(), nn.Conv2d(32, 48, 3, 1, 1), nn.PixelShuffle(4)
        )
        self.spread = nn.Parameter(torch.zeros(8, 1, 1))

    def forward(self, x):
        """The decoded images, and the bits per pixel of their code under a logistic prior."""
        code = 10 * self.encode(x - 0.5)
        code = code + torch.rand_like(code) - 0.5 if self.training else code.round()
        upper, lower = (((edge - code.abs()) / self.spread.exp()).sigmoid() for edge in (0.5, -0.5))
        bits = -(upper - lower + 1e-9).log2().sum() / x[:, 0].numel()
        return self.decode(code / 10) + 0.5, bits


def patch(photo):
    top, left = (int(torch.randint(side - PATCH, ())) for side in photo.shape[1:])
    return photo[:, top : top + PATCH, left : left + PATCH]


pictures, scores = [unseen], {}
for name in ("l1", "adm"):
    torch.manual_seed(0)
    codec, distortion = Codec(), torchiqa.loss(name)  # Both have one scale, so one price serves.
    optimiser = torch.optim.Adam(codec.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    for _ in range(STEPS):
        batch = torch.stack([patch(photo) for photo in photos])
        decoded, bits = codec(batch)
        optimiser.zero_grad()
        (distortion(decoded, batch) + PRICE * bits).backward()
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        decoded, bits = codec.eval()(unseen)
    pictures.append(decoded.clamp(0, 1))
    scores[name] = {m: torchiqa.create(m)(pictures[-1], unseen).item() for m in ("psnr", "adm")}
    print(f"{distortion}: {bits:.2f} bits a pixel, {scores[name]['psnr']:.1f} dB,", end=" ")
    print(f"ADM {scores[name]['adm']:.3f}")

Path("out").mkdir(exist_ok=True)
write_image("out/codec.png", torch.cat(pictures, 3)[0])
