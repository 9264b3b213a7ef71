"""Draw one SSIM map, and how much each position counts under several poolings, in poolings.png."""

from dataclasses import replace
from pathlib import Path

import torch

import torchiqa
from torchiqa import maps, pooling
from torchiqa.data import photograph
from torchiqa.io import distortions
from torchiqa.report import figures

reference = torchiqa.read_image(photograph("astronaut"))[:, :256, 100:356]
distorted = distortions.jpeg(reference, 8)
local = maps.SSIM(color="luma")(distorted, reference)

panels = [
    figures.Panel("JPEG, quality 8", distorted),
    figures.Panel("SSIM map", local.values[0], True),
]
for name in ("dd", "percentile", "iw", "pc", "vs", "snw"):
    values = local.values.clone().requires_grad_()
    score = pooling.POOLINGS[name]()(replace(local, values=values))
    influence = torch.autograd.grad(score, values)[0][0].abs()
    influence = influence / influence.mean()
    limits = (0, influence.quantile(0.99).item())
    panels.append(
        figures.Panel(f"influence in ssim+{name} = {score.item():.3f}", influence, True, limits)
    )

Path("poolings.png").write_bytes(figures.to_bytes(figures.panels([panels[:4], panels[4:]]), dpi=80))
print("Wrote poolings.png. An influence of 1 is that of every position under the mean.")
