"""The Waterloo Exploration tests: ``python examples/papers/ma.py FOLDER...``.

It rebuilds Figs. 7, 8 and 10 of Ma et al. (2017) in ``out/ma/``, for the metrics that need no
model from you. A folder comes from ``torchiqa distort``, or is a rated database. The paper shows
its results only as charts, so ours are printed beside the figures that its text gives.
"""

from pathlib import Path

import numpy as np
from common import is_whole, paths

from torchiqa import create
from torchiqa.evaluation import load_database
from torchiqa.exploration import explore, reporting
from torchiqa.exploration.study import read_collection
from torchiqa.report import figures
from torchiqa.report.progress import progress_bar

REFERENCED = ("psnr", "ssim", "ms_ssim", "fsim", "vif", "gmsd", "rred")
BLIND = ("niqe:model=builtin", "lpsi:model=builtin", "qac:model=builtin")
PAPER = {
    "Exploration": {
        "pairs": "over 10⁹",
        "mean L": "not given",
        "best P": "0.995, of the blind ones",
    },
    "LIVE": {"pairs": "90,870", "mean L": "0.964, over 20 metrics", "best P": "1, for all 14"},
    "LIVE Challenge": {"pairs": "330,752", "mean L": "none", "best P": "only in Fig. 12"},
}


def tests(path, progress):
    """The paper's name for the data, whether all of it is here, and the results."""
    try:
        collection = read_collection(path)
    except ValueError:
        database, options = load_database(path, partial=True), {"progress": progress}
    else:
        found = explore(collection, metrics(REFERENCED + BLIND), progress=progress)
        return "Exploration", len(collection.names) == 4744 * 21, found
    if not (referenced := bool(database.entries[0].reference)):
        # People pick the pairs: those that are more than the mean deviation apart.
        ratings = database.scores if database.higher_is_better else -database.scores
        options |= {
            "ratings": ratings,
            "threshold": np.mean([e.deviation for e in database.entries]),
        }
    found = explore(database, metrics(REFERENCED * referenced + BLIND), **options)
    return database.name, is_whole(database), found


def metrics(specs):
    return [create(spec, preset="paper") for spec in specs]


def bars(found):
    spearman = [values.mean() for values, _ in found.l]
    charts = {"D": found.d, "L (Spearman)": spearman, "P": found.p.ratios}
    charts = {title: values for title, values in charts.items() if values}
    figure = figures.new_figure(3.2 * len(charts) + 1, 3.2)
    panels = figure.subplots(1, len(charts), sharey=True, squeeze=False)[0]
    for axes, (title, values) in zip(panels, charts.items(), strict=True):
        axes.barh([column.name for column in found.columns], values)
        axes.set(title=title, xlim=(0, 1))
    return figures.plot("tests-chart", "The three tests", figure)


for path in paths(__doc__):
    with progress_bar("Scoring") as progress:
        name, whole, found = tests(path, progress)
    report = reporting.build_report(found)
    report.blocks.insert(1, bars(found))
    print(f"{name}: {report.write(Path('out/ma', name))}\n{report.tables[0].plain()}")
    blind = [
        p
        for p, c in zip(found.p.ratios, found.columns, strict=True)
        if c.name.startswith(("niqe", "lpsi", "qac"))
    ]
    ours = {
        "pairs": f"{found.p.pairs:,}",
        "mean L": f"{np.mean([values.mean() for values, _ in found.l]):.3f}" if found.l else "none",
        "best P": f"{max(blind):.3f}, of the blind ones",
    }
    for key, value in ours.items():
        print(f"{key}: {value} (paper: {PAPER.get(name, {}).get(key, 'no such data')})")
    if not whole:
        print("The paper's figures are of the whole database, and ours are not. They will differ.")
