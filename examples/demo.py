"""Score a bundled photograph against distorted copies of it."""

import numpy as np
import torch

import torchiqa
from torchiqa.data import photograph
from torchiqa.io import distortions

reference = torchiqa.read_image(photograph("astronaut"))
copies = {
    "blur, σ 2": distortions.blur(reference, 2),
    "noise, σ 12": distortions.noise(reference, 12, np.random.default_rng(0)),
    "JPEG, quality 60": distortions.jpeg(reference, 60),
    "JPEG, quality 8": distortions.jpeg(reference, 8),
}
metrics = [torchiqa.create(name) for name in ("psnr", "ssim", "ms_ssim", "gmsd")]
print("Eileen Collins, by NASA (public domain). The first run compiles the kernels.\n", flush=True)
batch = torch.stack(list(copies.values()))
scores = torch.stack([metric(batch, reference) for metric in metrics], 1)

print(" " * 18 + "".join(f"{m.name + (' ↑' if m.higher_is_better else ' ↓'):>11}" for m in metrics))
for name, row in zip(copies, scores.tolist(), strict=True):
    print(f"{name:18}" + "".join(f"{score:11.4f}" for score in row))
