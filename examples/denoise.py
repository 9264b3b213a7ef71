"""Train a small denoiser with the MS-SSIM loss: ``python examples/denoise.py [STEPS]``."""

import sys

import torch
from torch import nn

import torchiqa
from torchiqa.data import photograph

NOISE, PATCH, BATCH = 0.1, 48, 8
device = "cuda" if torch.cuda.is_available() else "cpu"
torch.manual_seed(0)
*photos, unseen = (
    torchiqa.read_image(photograph(name)).to(device) / 255
    for name in ("astronaut", "coffee", "chelsea")
)


def patch(photo):
    top, left = (int(torch.randint(side - PATCH, ())) for side in photo.shape[1:])
    return photo[:, top : top + PATCH, left : left + PATCH]


correction = nn.Sequential(
    nn.Conv2d(3, 16, 3, padding=1),
    nn.ReLU(),
    nn.Conv2d(16, 16, 3, padding=1),
    nn.ReLU(),
    nn.Conv2d(16, 3, 3, padding=1),
).to(device)
optimiser = torch.optim.Adam(correction.parameters(), 3e-3)
loss = torchiqa.loss("ms_ssim")

for _ in range(int(sys.argv[1]) if sys.argv[1:] else 400):
    clean = torch.stack([patch(photos[n % 2]) for n in range(BATCH)])
    noisy = clean + NOISE * torch.randn_like(clean)
    optimiser.zero_grad()
    loss(noisy + correction(noisy), clean).backward()
    optimiser.step()

with torch.no_grad():
    noisy = unseen + NOISE * torch.randn_like(unseen)
    for name in ("psnr", "ms_ssim"):
        before, after = torchiqa.create(name)(
            torch.stack([noisy, noisy + correction(noisy)]), unseen
        )
        print(f"{name} of an unseen photograph: {before:.3f} -> {after:.3f}")
