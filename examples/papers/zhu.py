"""Hypothesis-testing pooling: ``python examples/papers/zhu.py DATABASE...``.

It rebuilds the SRCC in Table 2 of Zhu, Zhou, Yang and Xue (2018). As there, FSIM's mean is the one
that its authors weight. We take IW-SSIM for SSIM under information weights, as its figures show.
"""

from common import scored, show

MAPS, POOLINGS = ("ssim", "gsm", "fsim", "gms", "vsi"), ("mean", "iw", "sd", "vs", "ht")
NAMED = {"fsim+mean": "fsim", "ssim+iw": "iw_ssim"}
PAPER = {  # A row for each map, and a column for each pooling.
    "LIVE": (
        (0.941, 0.957, 0.918, 0.493, 0.940),
        (0.956, 0.949, 0.946, 0.957, 0.946),
        (0.963, 0.947, 0.960, 0.147, 0.958),
        (0.960, 0.947, 0.960, 0.960, 0.958),
        (0.951, 0.960, 0.955, 0.952, 0.952),
    ),
    "CSIQ": (
        (0.870, 0.922, 0.807, 0.469, 0.845),
        (0.911, 0.832, 0.931, 0.915, 0.930),
        (0.924, 0.903, 0.957, 0.087, 0.944),
        (0.929, 0.903, 0.957, 0.936, 0.941),
        (0.936, 0.945, 0.957, 0.942, 0.953),
    ),
    "TID2008": (
        (0.776, 0.856, 0.746, 0.416, 0.795),
        (0.850, 0.607, 0.847, 0.879, 0.852),
        (0.881, 0.843, 0.892, 0.104, 0.894),
        (0.848, 0.843, 0.891, 0.885, 0.896),
        (0.880, 0.893, 0.878, 0.898, 0.887),
    ),
    "TID2013": (
        (0.741, 0.778, 0.723, 0.405, 0.753),
        (0.795, 0.659, 0.780, 0.811, 0.783),
        (0.802, 0.776, 0.808, 0.092, 0.813),
        (0.788, 0.776, 0.804, 0.813, 0.810),
        (0.886, 0.876, 0.856, 0.897, 0.863),
    ),
}

grid = {m: [NAMED.get(f"{m}+{p}", f"{m}+{p}") for p in POOLINGS] for m in MAPS}
for database, found in scored(__doc__, [spec for row in grid.values() for spec in row]):
    ours = {name: [found[spec].srcc for spec in row] for name, row in grid.items()}
    show("SRCC of Table 2", database, ["map", *POOLINGS], ours, PAPER.get(database.name), 3)
