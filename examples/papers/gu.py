"""ADD pooling: ``python examples/papers/gu.py DATABASE...``.

It rebuilds Table III of Gu et al. (2016): each pooling's gain in SRCC over the plain mean. The
paper does not say which images it shrinks first. By its figures, the plain means are at full size
and the other poolings are not, so shrinking is part of each gain.
"""

from common import scored, show

MAPS, POOLINGS = ("ssim", "gsim"), ("w", "snw", "iw", "sw", "pc", "sr", "sd", "add")
PAPER = {  # In percent: a row for each map, and a column for each pooling.
    "LIVE": (
        (4.966, 4.563, 5.082, 5.556, 5.154, 5.330, 2.029, 5.954),
        (4.470, 4.164, 3.411, 4.932, 4.642, 4.482, 4.304, 5.154),
    ),
    "TID2008": (
        (30.63, 28.90, 36.47, 26.08, 26.52, 31.36, 21.15, 40.39),
        (26.96, 25.73, 22.34, 25.56, 26.63, 28.20, 28.12, 30.81),
    ),
    "CSIQ": (
        (7.081, 6.126, 9.961, 6.999, 4.252, 5.439, -2.564, 11.36),
        (7.069, 7.629, 4.531, 6.927, 6.060, 6.789, 10.05, 8.348),
    ),
    "CCID2014": (
        (1.273, -1.505, -3.994, 1.528, 1.232, 0.598, -5.468, 7.760),
        (1.314, 1.155, 2.648, 3.155, 8.660, 4.468, 14.65, 23.47),
    ),
}

plain = {name: f"{name}:downsample=1" for name in MAPS}
grid = {(m, p): f"{m}+{p}:downsample=auto" for m in MAPS for p in POOLINGS}
grid |= {("ssim", "iw"): "iw_ssim", ("ssim", "add"): "add_ssim", ("gsim", "add"): "add_gsim"}
for database, found in scored(__doc__, [*plain.values(), *grid.values()]):
    ours = {
        p: [100 * (found[grid[m, p]].srcc / found[plain[m]].srcc - 1) for m in MAPS]
        for p in POOLINGS
    }
    theirs = list(zip(*PAPER[database.name], strict=True)) if database.name in PAPER else None
    show("Gains of Table III, in percent", database, ["pooling", *MAPS], ours, theirs, 2)
