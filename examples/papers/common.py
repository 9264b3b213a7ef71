"""What the five papers' examples share."""

import sys

from torchiqa import create
from torchiqa.evaluation import evaluate, load_database
from torchiqa.report.page import Table
from torchiqa.report.progress import progress_bar


def paths(usage):
    if not sys.argv[1:]:
        sys.exit(usage)
    return sys.argv[1:]


def is_whole(database):
    return not any("partial" in note for note in database.notes)


def scored(usage, specs):
    """For each database on the command line, that database and each spec's agreement with it."""
    databases = [load_database(path, partial=True) for path in paths(usage)]
    metrics = {spec: create(spec, preset="paper") for spec in specs}
    with progress_bar("Scoring") as progress:
        found = evaluate(databases, list(metrics.values()), resamples=0, progress=progress)
    for database in found.databases:
        results = found.results[database.name]
        yield database, {spec: results[metric.spec].overall for spec, metric in metrics.items()}


def show(title, database, header, ours, theirs, digits=4):
    """``ours`` has a row of figures under each name; ``theirs`` the same, or is ``None``."""
    rows = []
    for k, (name, figures) in enumerate(ours.items()):
        printed = (
            [f" ({value:.{digits}f})" for value in theirs[k]] if theirs else [""] * len(figures)
        )
        rows.append([name, *(f"{a:.{digits}f}{b}" for a, b in zip(figures, printed, strict=True))])
    brackets = "the paper's figures are in brackets" if theirs else "the paper has no such data"
    print(Table("", f"{title}, {database.name}: {brackets}", header, rows).plain())
    if theirs and not is_whole(database):
        print(
            f"Ours are of only {len(database)} images, and the paper's of all. They will differ.\n"
        )
