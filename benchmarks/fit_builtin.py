"""Fit the bundled models: ``python -m benchmarks.fit_builtin [FOLDER]``.

The photographs come from Debian's libjxl-testdata and lomiri-wallpapers-16.04, which install in
/usr/share. NOTICE has their credits. JPEG files are shrunk by 3 to hide their coding, and each
photograph is cut into tiles, so that few photographs give enough sharp blocks.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image

import torchiqa
from torchiqa import data, fitting
from torchiqa.fitting.inputs import measure
from torchiqa.fitting.pristine import ladders
from torchiqa.metrics.blind import cornia
from torchiqa.scoring.rows import Item

WALLPAPERS = (
    "aitzgorri",
    "friends",
    "life",
    "picosdeeuropa",
    "seeding",
    "sunset",
    "Wine",
    "Picture",
)
PATTERNS = (
    *(f"backgrounds/{name}_*.jpg" for name in WALLPAPERS),
    "libjxl-testdata/external/wesaturate/500px/*_srgb8.png",
    "libjxl-testdata/jxl/flower/flower.png",
    "libjxl-testdata/jxl/hdr_room.png",
)
PHOTOGRAPHS, TILE = 14, 524
WORDS, ROUNDS = 10_000, 10


def write_tiles(root, folder):
    paths = sorted(path for pattern in PATTERNS for path in root.glob(pattern))
    if len(paths) != PHOTOGRAPHS:
        raise SystemExit("Install libjxl-testdata and lomiri-wallpapers-16.04 first.")
    for path in paths:
        image = Image.open(path).convert("RGB")
        shrinking = 3 if path.suffix == ".jpg" else 2 if image.width > 2000 else 1
        image = image.resize([side // shrinking for side in image.size], Image.Resampling.BICUBIC)
        lefts, tops = (
            np.linspace(0, max(side - TILE, 0), round(side / TILE + 0.3), dtype=int)
            for side in image.size
        )
        for left in lefts:
            for top in tops:
                box = (left, top, min(left + TILE, image.width), min(top + TILE, image.height))
                image.crop(box).save(folder / f"{path.stem}-{top}-{left}.png", compress_level=1)
    return sorted(folder.iterdir())


def codebook(tiles):
    """k-means on the unit sphere, over whitened patches of the tiles and their distortions."""

    def take(pair):
        return cornia.patches(torch.cat(list(ladders(pair, (1, 2, 4), 0))))[:, :500].flatten(0, 1)

    items = [Item(tile) for tile in tiles]
    patches = torch.cat(measure(torchiqa.create("cornia"), take, items, None, None))
    mean = patches.mean(0)
    variances, axes = torch.linalg.eigh(patches.T.cov())
    whitening = axes * (variances + 0.1).rsqrt() @ axes.T
    whitened = ((patches - mean) @ whitening)[patches.std(1) > 0.1].float()
    order = torch.randperm(len(whitened), generator=torch.Generator().manual_seed(0))
    words = F.normalize(whitened[order[:WORDS]])
    for _ in range(ROUNDS):
        nearest = torch.cat([(some @ words.T).argmax(1) for some in whitened.split(500)])
        words = F.normalize(words.index_add(0, nearest, whitened))
    part = {"mean": mean.numpy(), "whitening": whitening.numpy(), "words": words.half().numpy()}
    return fitting.Model("cornia_codebook", {"codebook": part})


def main():
    with tempfile.TemporaryDirectory() as folder:
        tiles = write_tiles(Path(sys.argv[1] if sys.argv[1:] else "/usr/share"), Path(folder))
        models = [fitting.fit_pristine(name, tiles) for name in ("niqe", "il_niqe", "qac", "lpsi")]
        for model in (*models, codebook(tiles)):
            source = f"{len(tiles)} tiles of {PHOTOGRAPHS} free photographs, credited in NOTICE"
            model.provenance["data"] = source
            model.save(data.MODELS / f"{model.metric}.npz")
            print(model)


if __name__ == "__main__":
    main()
