"""The two pictures of ``docs/choosing.md`` that show images: ``python -m benchmarks.pictures``."""

import numpy as np
import torch
from scipy import optimize

import torchiqa
from benchmarks import pages, peers
from torchiqa import data
from torchiqa.competition import synthesize
from torchiqa.io import distortions
from torchiqa.report import figures

SHOWN = ("psnr", "ssim", "gmsd", "ssimulacra2", "flip")


def save(name, titled):
    figure = figures.panels([[figures.Panel(title, image) for title, image in titled]], 2.1)
    figure.set_figheight(2.3 + 0.2 * max(title.count("\n") + 1 for title, _ in titled))
    quality = {"quality": 92, "subsampling": 0}
    figure.savefig(pages.DOCS / "images" / name, bbox_inches="tight", pil_kwargs=quality)


def equal_psnr(photo, decibels=26):
    def tinted(amount):
        return (
            (photo + amount * torch.tensor([1, 0, -1]).view(3, 1, 1)).clamp(0, 255).round().byte()
        )

    kinds = {
        "blur": (lambda s: distortions.blur(photo, s), 0.3, 8),
        "noise": (lambda s: distortions.noise(photo, s, np.random.default_rng(0)), 1, 60),
        "JPEG": (lambda q: distortions.jpeg(photo, round(q)), 1, 90),
        "colour cast": (tinted, 1, 60),
    }
    metrics, titled = [torchiqa.create(name) for name in SHOWN], [("reference", photo)]
    for kind, (make, *ends) in kinds.items():
        amount = optimize.bisect(
            lambda a, f=make: metrics[0](f(a), photo).item() - decibels, *ends, xtol=1e-2
        )
        image = make(amount)
        arrows = ("↑" if metric.higher_is_better else "↓" for metric in metrics)
        scores = (metric(image, photo).item() for metric in metrics)
        lines = map("{} {} {:.3g}".format, SHOWN, arrows, scores)
        titled.append(("\n".join([kind, *lines]), image))
    save("equal-psnr.jpg", titled)


def blind_spots(photo):
    titled = [("reference", photo)]
    for spec in (peers.VMAF, "ssimulacra2"):
        metric = torchiqa.create(spec)
        for vary, hold, goal in ((metric, "mse", "best"), ("mse", metric, "worst")):
            image = synthesize(photo, vary, hold, goal, level=12, steps=120).rounded()[0]
            titled.append((f"{metric.name} {metric(image, photo).item():.0f}", image))
    save("blind-spots.jpg", titled)


if __name__ == "__main__":
    cat = torchiqa.read_image(data.photograph("chelsea"))
    equal_psnr(cat[:, 60:252, 120:312])
    blind_spots(cat[:, 60:188, 110:238])
