"""An evaluation as the papers' tables."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from torchiqa.evaluation import comparisons, plots, sweep_report
from torchiqa.evaluation.agreement import Agreement
from torchiqa.evaluation.comparisons import CORRELATIONS, MOST_COMPARED
from torchiqa.evaluation.database import Database
from torchiqa.evaluation.study import Evaluation, Result
from torchiqa.evaluation.sweep import Sweep
from torchiqa.io.atomic import output_folder, write_atomically
from torchiqa.io.tables import to_csv
from torchiqa.report import figures
from torchiqa.report.page import Block, Report, Table

Baselines = str | Sequence[str] | None
_FIGURES = ["images", "SRCC", "KRCC", "PLCC", "RMSE", "outlier ratio"]


def _figures(found: Agreement) -> list[float]:
    return [found.count, found.srcc, found.krcc, found.plcc, found.rmse, found.outlier_ratio]


def _named(baselines: Baselines) -> dict[str, str]:
    """Each baseline, and how a heading names it."""
    listed = [baselines] if isinstance(baselines, str) else list(baselines or ())
    return {name: f" over {name}" * (len(listed) > 1) for name in listed}


def _gain(value: float, baseline: float) -> float:
    return 100 * (value - baseline) / baseline if baseline > 0 else math.nan


def overall_table(evaluation: Evaluation, baseline: Baselines = None) -> Table:
    bases = _named(baseline)
    header = ["metric", "database", *_FIGURES, "SRCC low", "SRCC high", "PLCC low", "PLCC high"]
    header += ["seconds", *(f"SRCC gain{over}, %" for over in bases.values())]
    rows = [
        [name, database, *_figures(result.overall), *result.intervals, result.column.seconds]
        + [_gain(result.overall.srcc, evaluation.figure(database, base)) for base in bases]
        for database, results in evaluation.results.items()
        for name, result in results.items()
    ]
    kind = "monotone" if evaluation.monotone else "free"
    note = (
        f"PLCC, RMSE and the outlier ratio follow a {kind} {evaluation.parameters}-parameter "
        "logistic. Low and high are 95% limits, from leaving out each photograph in turn. Seconds "
        "are per image on one thread, without decoding; in a sweep, the first metric to need a map "
        "pays for it."
    )
    return Table("overall", "Agreement with people", header, rows, note)


def paper_table(
    evaluation: Evaluation,
    labels: Mapping[str, str] | None = None,
    shown: Sequence[str] = ("srcc", "plcc"),
) -> Table:
    """A row for each metric and a group of columns for each database, with the best in bold."""
    labels, metrics = labels or {}, evaluation.metrics
    columns: dict[str, list[float]] = {}
    backwards: dict[str, list[bool]] = {}
    groups, bold = [("", 1)], set()
    for database in evaluation.databases:
        title = labels.get(database.name, database.name)
        title += " (part)" * (
            title == database.name and any("partial" in n for n in database.notes)
        )
        groups.append((title, len(shown)))
        for figure in shown:
            heading = f"{title} {figure.upper()}"
            columns[heading] = [evaluation.figure(database.name, m, figure) for m in metrics]
            backwards[heading] = [evaluation.figure(database.name, m) < 0 for m in metrics]
    averaged = [f for f in shown if f in CORRELATIONS and len(evaluation.databases) > 1]
    groups += [("Weighted", len(averaged))] * bool(averaged)
    for figure in averaged:
        heading = f"Weighted {figure.upper()}"
        columns[heading] = [evaluation.average(m, figure) for m in metrics]
        backwards[heading] = list(map(evaluation.backwards, metrics))
    for j, (heading, values) in enumerate(columns.items(), 1):
        merit = np.round(values, 4) * (-1 if heading.endswith("RMSE") else 1)
        merit[backwards[heading]] = math.nan
        bold |= {(int(i), j) for i in np.flatnonzero(merit == np.fmax.reduce(merit))}
    rows = [[labels.get(m, m), *row] for m, *row in zip(metrics, *columns.values(), strict=True)]
    note = (
        "The best of each column is bold, whether or not its lead is significant; but never a "
        "metric that runs backwards. paper.tex has this table for LaTeX."
    )
    return Table("paper", "The table for a paper", ["Metric", *columns], rows, note, bold, groups)


def _averages(evaluation: Evaluation, baseline: Baselines) -> Table:
    ways, bases = {"direct": False, "weighted": True}, _named(baseline)
    header = ["metric", *(f"{way} {figure.upper()}" for way in ways for figure in CORRELATIONS)]
    header += [f"{way} gain{over}, %" for over in bases.values() for way in ways]
    rows = [
        [name, *(evaluation.average(name, f, w) for w in ways.values() for f in CORRELATIONS)]
        + [
            _gain(evaluation.average(name, weighted=w), evaluation.average(base, weighted=w))
            for base in bases
            for w in ways.values()
        ]
        for name in evaluation.metrics
    ]
    note = "Weighted by the number of images."
    return Table("averages", "Averages over the databases", header, rows, note)


def _by_type(name: str, results: dict[str, Result]) -> Iterator[Table]:
    kinds = list(next(iter(results.values())).by_type)
    if len(kinds) > 1:
        values = np.array([[r.by_type[kind].srcc for r in results.values()] for kind in kinds])
        rows = [[kind, *row] for kind, row in zip(kinds, values.tolist(), strict=True)]
        known = np.ma.masked_invalid(values)
        summary = {
            "mean": known.mean(0),
            "minimum": known.min(0),
            "deviation": known.std(0, ddof=1),
        }
        rows += [[label, *row.filled(math.nan).tolist()] for label, row in summary.items()]
        yield Table(f"types-{name}", f"{name}: SRCC by distortion type", ["type", *results], rows)


def _per_database(
    database: Database, results: dict[str, Result], labels: Mapping[str, str]
) -> Iterator[Block]:
    name = database.name
    best = sorted(results, key=lambda m: -np.nan_to_num(results[m].overall.srcc))[:MOST_COMPARED]
    shown = {metric: result for metric, result in results.items() if metric in best}
    limit = f" Only the best {MOST_COMPARED} metrics are shown." * (len(shown) < len(results))
    labelled = [(labels.get(metric, metric), result) for metric, result in shown.items()]
    figure, note = plots.scatter(database, labelled, False), f"The line is the logistic.{limit}"
    yield figures.plot(f"scatter-{name}", f"{name}: ratings against scores", figure, note)
    if fitted := [(label, r) for label, r in labelled if r.overall.curve and not r.backwards]:
        figure, note = plots.scatter(database, fitted, True), "A perfect metric lies on the line."
        yield figures.plot(f"fitted-{name}", f"{name}: after the logistic", figure, note)
    yield from _by_type(name, results)
    yield from comparisons.differences(name, shown)
    yield from comparisons.f_tests(name, shown, limit)
    yield from comparisons.krasula(database, shown)


def build_report(
    evaluation: Evaluation,
    baseline: Baselines = None,
    sweeps: Sequence[Sweep] = (),
    labels: Mapping[str, str] | None = None,
    shown: Sequence[str] = ("srcc", "plcc"),
) -> Report:
    """``labels`` rename metrics and databases in the plots and in ``paper_table``."""
    report = Report("evaluation", "Agreement with human ratings", evaluation.notes)
    chosen = [comparisons.choices(*found) for found in evaluation.choices]
    if not evaluation.databases:
        report.blocks += chosen
        return report
    report.blocks += [
        overall_table(evaluation, baseline),
        paper_table(evaluation, labels, shown),
        *chosen,
    ]
    if len(evaluation.databases) > 1:
        report.blocks.append(_averages(evaluation, baseline))
    for sweep in sweeps:
        report.blocks += sweep_report.blocks(evaluation, sweep, labels or {})
    for database in evaluation.databases:
        report.blocks += _per_database(database, evaluation.results[database.name], labels or {})
    report.blocks += comparisons.contests(evaluation)
    rows = [
        [name, database, kind, *_figures(found)]
        for database, results in evaluation.results.items()
        for name, result in results.items()
        for kind, found in result.by_type.items()
    ]
    if rows:
        header = ["metric", "database", "type", *_FIGURES]
        note = "Each type has a logistic of its own."
        report.blocks.append(Table("by-type", "All figures by distortion type", header, rows, note))
    return report


def write_scores(evaluation: Evaluation, folder: Path) -> None:
    """Each image's rating and scores, in files that ``--scores`` reads."""
    rated = [
        (d, [r.column for r in evaluation.results[d.name].values()]) for d in evaluation.databases
    ]
    for database, scored in (*rated, *evaluation.choices):
        results = [column.name for column in scored]
        columns = zip(*(column.scores.tolist() for column in scored), strict=True)
        rows = [
            [e.name, e.reference_name, e.type, e.score, *row]
            for e, row in zip(database.entries, columns, strict=True)
        ]
        path = output_folder(folder) / f"scores-{database.name.replace('/', '_')}.csv"
        write_atomically(
            path, to_csv([["distorted", "reference", "type", "rating", *results], *rows])
        )
