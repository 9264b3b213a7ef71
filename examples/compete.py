"""Find the images on which SSIM and MSE disagree most: ``python examples/compete.py [STEPS]``."""

import sys

import torchiqa
from torchiqa.competition import synthesize
from torchiqa.data import photograph
from torchiqa.io.writing import write_image

reference = torchiqa.read_image(photograph("camera"))[:, 96:224, 192:320]
specs = {"ssim": "ssim:padding=symmetric", "mse": "mse"}
steps = int(sys.argv[1]) if sys.argv[1:] else 300

for vary, hold in (("ssim", "mse"), ("mse", "ssim")):
    found = synthesize(reference, specs[vary], specs[hold], ["best", "worst"], steps=steps)
    for goal, image in zip(found.goals, found.rounded(), strict=True):
        write_image(path := f"{goal}_{vary}.png", image)
        ssim, mse = (torchiqa.create(spec)(image, reference).item() for spec in specs.values())
        print(f"{path:15} SSIM {ssim:7.4f}   MSE {mse:7.1f}")
