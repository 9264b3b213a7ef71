"""Detail loss and additive impairment: ``python examples/papers/li.py DATABASE...``.

It rebuilds Table II of Li, Zhang, Ma and Ngan (2011). Their column Q is left out, since that
metric's trained model is not public.
"""

from common import scored, show

SPECS = ("psnr", "wsnr", "nqm", "vsnr", "ms_ssim", "vif", "iw_ssim", "adm")
PAPER = {  # PLCC, RMSE and SRCC of each.
    "LIVE": (
        (0.872, 0.914, 0.911, 0.923, 0.942, 0.960, 0.951, 0.936),
        (13.36, 11.06, 11.21, 10.50, 9.140, 7.649, 8.425, 9.627),
        (0.856, 0.915, 0.908, 0.927, 0.944, 0.964, 0.957, 0.946),
    ),
    "TID2008": (
        (0.562, 0.564, 0.614, 0.675, 0.841, 0.808, 0.858, 0.869),
        (1.110, 1.108, 1.059, 1.018, 0.726, 0.789, 0.690, 0.662),
        (0.553, 0.581, 0.624, 0.652, 0.852, 0.749, 0.856, 0.861),
    ),
    "CSIQ": (
        (0.799, 0.773, 0.741, 0.804, 0.897, 0.927, 0.906, 0.928),
        (0.158, 0.166, 0.176, 0.159, 0.112, 0.098, 0.111, 0.098),
        (0.804, 0.783, 0.743, 0.796, 0.913, 0.919, 0.921, 0.933),
    ),
    "IVC": (
        (0.704, 0.862, 0.849, 0.803, 0.881, 0.903, 0.923, 0.913),
        (0.866, 0.618, 0.642, 0.726, 0.561, 0.524, 0.469, 0.496),
        (0.679, 0.859, 0.834, 0.798, 0.884, 0.896, 0.913, 0.903),
    ),
    "Toyama": (
        (0.642, 0.800, 0.893, 0.870, 0.892, 0.914, 0.925, 0.942),
        (0.959, 0.750, 0.562, 0.617, 0.564, 0.508, 0.476, 0.421),
        (0.613, 0.801, 0.891, 0.861, 0.886, 0.908, 0.920, 0.937),
    ),
}

for database, found in scored(__doc__, SPECS):
    ours = {spec: (found[spec].plcc, found[spec].rmse, found[spec].srcc) for spec in SPECS}
    theirs = list(zip(*PAPER[database.name], strict=True)) if database.name in PAPER else None
    show("Table II", database, ["spec", "PLCC", "RMSE", "SRCC"], ours, theirs, 3)
