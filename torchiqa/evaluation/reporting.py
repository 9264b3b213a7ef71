"""An evaluation as the papers' tables."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from torchiqa.evaluation import plots, significance
from torchiqa.evaluation.agreement import Agreement
from torchiqa.evaluation.database import Database
from torchiqa.evaluation.study import Evaluation, Result
from torchiqa.evaluation.sweep import Sweep
from torchiqa.io.atomic import output_folder, write_atomically
from torchiqa.io.tables import to_csv
from torchiqa.report.page import Picture, Report, Table

_CORRELATIONS = ("srcc", "krcc", "plcc")
_MOST_COMPARED = 24


def _figures(found: Agreement) -> list[float]:
    return [found.count, found.srcc, found.krcc, found.plcc, found.rmse, found.outlier_ratio]


_FIGURES = ["images", "SRCC", "KRCC", "PLCC", "RMSE", "outlier ratio"]


def overall_table(evaluation: Evaluation, baseline: str | None = None) -> Table:
    header = [
        "metric",
        "database",
        *_FIGURES,
        "SRCC low",
        "SRCC high",
        "PLCC low",
        "PLCC high",
        "seconds",
    ]
    rows = [
        [name, database, *_figures(result.overall), *result.intervals, result.column.seconds]
        + (
            [_gain(result.overall.srcc, _value(evaluation, database, baseline, "srcc"))]
            if baseline
            else []
        )
        for database, results in evaluation.results.items()
        for name, result in results.items()
    ]
    note = (
        f"PLCC, RMSE and the outlier ratio follow a {evaluation.parameters}-parameter logistic. "
        "Low and high are 95% bootstrap limits, resampled by reference image. Seconds are per "
        "image on one thread, without decoding; in a sweep, the first metric to need a map pays "
        "for it."
    )
    return Table(
        "overall", "Agreement with people", header + ["SRCC gain, %"] * bool(baseline), rows, note
    )


def _value(evaluation: Evaluation, database: str, metric: str, figure: str) -> float:
    result = evaluation.results[database].get(metric)
    return getattr(result.overall, figure) if result else math.nan


def _across(evaluation: Evaluation, metric: str, figure: str) -> np.ndarray:
    return np.array([_value(evaluation, name, metric, figure) for name in evaluation.results])


def _average(evaluation: Evaluation, metric: str, figure: str, weighted: bool) -> float:
    sizes = [len(database) if weighted else 1 for database in evaluation.databases]
    return float(np.average(_across(evaluation, metric, figure), weights=sizes))


def _gain(value: float, baseline: float) -> float:
    return 100 * (value - baseline) / baseline if baseline else math.nan


def _averages(evaluation: Evaluation, baseline: str | None) -> Table:
    kinds = [(figure, weighted) for weighted in (False, True) for figure in _CORRELATIONS]
    header = ["metric", *(f"{'weighted' if w else 'direct'} {f.upper()}" for f, w in kinds)]
    rows = [
        [name, *(_average(evaluation, name, *kind) for kind in kinds)]
        for name in evaluation.metrics
    ]
    if baseline:
        header += ["direct gain, %", "weighted gain, %"]
        base = [_average(evaluation, baseline, "srcc", weighted) for weighted in (False, True)]
        rows = [[*row, _gain(row[1], base[0]), _gain(row[4], base[1])] for row in rows]  # type: ignore[arg-type]
    return Table(
        "averages", "Averages over the databases", header, rows, "Weighted by the number of images."
    )


def _per_database(database: Database, results: dict[str, Result]) -> Iterator[Table | Picture]:
    name = database.name
    shown = dict(
        sorted(results.items(), key=lambda r: -np.nan_to_num(r[1].overall.srcc))[:_MOST_COMPARED]
    )
    shown = {metric: result for metric, result in results.items() if metric in shown}
    limit = (
        f" Only the best {_MOST_COMPARED} metrics are shown." if len(shown) < len(results) else ""
    )
    yield Picture(
        f"{name}: ratings against scores",
        plots.scatter(database, shown),
        f"The line is the fitted logistic.{limit}",
    )
    kinds = list(next(iter(results.values())).by_type)
    if len(kinds) > 1:
        values = np.array(
            [[result.by_type[kind].srcc for result in results.values()] for kind in kinds]
        )
        rows = [[kind, *row] for kind, row in zip(kinds, values.tolist(), strict=True)]
        known = np.ma.masked_invalid(values)
        summary = {
            "mean": known.mean(0),
            "minimum": known.min(0),
            "deviation": known.std(0, ddof=1),
        }
        rows += [[label, *row.filled(math.nan).tolist()] for label, row in summary.items()]
        yield Table(f"types-{name}", f"{name}: SRCC by distortion type", ["type", *results], rows)
    errors = {m: r.overall.residuals for m, r in shown.items() if r.overall.residuals is not None}
    if len(errors) > 1:
        words = {1: "better", 0: "same", -1: "worse"}
        rows = [
            [
                metric,
                float(own.var(ddof=1)),
                peak := significance.kurtosis(own),
                "yes" if 2 <= peak <= 4 else "no",
            ]
            + [
                None if other is own else words[significance.f_test(own, other)]
                for other in errors.values()
            ]
            for metric, own in errors.items()
        ]
        note = (
            "The row's metric against the column's, on the variance of the residuals, at 95%. The "
            f"test assumes Gaussian residuals: a kurtosis from 2 to 4.{limit}"
        )
        yield Table(
            f"f-test-{name}",
            f"{name}: F-test",
            ["metric", "variance", "kurtosis", "Gaussian", *errors],
            rows,
            note,
        )


def _contest(
    key: str, cases: str, names: Sequence[str], values: dict[str, np.ndarray]
) -> Iterator[Table]:
    """Top-two counts and paired t-tests, from each figure's (contenders, cases)."""
    count = values["srcc"].shape[1]
    if len(names) < 2 or count < 2:
        return
    counts = np.array([significance.top_two_counts(v) for v in values.values()]).T.tolist()
    header = ["name", *(figure.upper() for figure in values)]
    rows = [[name, *row] for name, row in zip(names, counts, strict=True)]
    yield Table(f"top-two-{key}", f"Places in the top two, over {count} {cases}", header, rows)
    rows = [
        [name, figure.upper(), *(significance.paired_t_test(v[i], other) for other in v)]
        for figure, v in values.items()
        for i, name in enumerate(names)
    ]
    if len(names) <= _MOST_COMPARED:
        note = "One-sided p-values for the row being better than the column."
        yield Table(
            f"t-test-{key}",
            f"Paired t-test over {count} {cases}",
            ["name", "figure", *names],
            rows,
            note,
        )


def _contests(evaluation: Evaluation) -> Iterator[Table]:
    names = evaluation.metrics
    values = {f: np.array([_across(evaluation, name, f) for name in names]) for f in _CORRELATIONS}
    yield from _contest("databases", "databases", names, values)
    cases = [
        (results, kind)
        for results in evaluation.results.values()
        for kind in next(iter(results.values())).by_type
    ]
    values = {
        f: np.array(
            [
                [getattr(r[name].by_type[k], f) if name in r else math.nan for r, k in cases]
                for name in names
            ]
        )
        for f in _CORRELATIONS
    }
    yield from _contest("types", "distortion types", names, values)


def _sweep(evaluation: Evaluation, sweep: Sweep) -> Iterator[Table | Picture]:
    specs = {cell: metric.spec for cell, metric in sweep.cells.items()}
    lines = {
        row: [
            _average(evaluation, specs.get((row, column), ""), "srcc", True)
            for column in sweep.columns
        ]
        for row in sweep.rows
    }
    title, key = (
        (f"Sweep of {sweep.option}", "sweep") if sweep.option else ("Maps and poolings", "grid")
    )
    rows = [[row, *line] for row, line in lines.items()]
    yield Table(
        key,
        title,
        ["metric" if sweep.option else "map", *map(str, sweep.columns)],
        rows,
        "SRCC, weighted by size.",
    )
    if sweep.option:
        yield Picture(f"{title}, plotted", plots.curves(sweep.option, sweep.columns, lines))
        return
    values = {
        f: np.array(
            [
                np.concatenate([_across(evaluation, specs.get((r, c), ""), f) for r in sweep.rows])
                for c in sweep.columns
            ]
        )
        for f in _CORRELATIONS
    }
    yield from _contest("poolings", "pairs of map and database", sweep.columns, values)


def build_report(
    evaluation: Evaluation, baseline: str | None = None, sweeps: Sequence[Sweep] = ()
) -> Report:
    report = Report(
        "evaluation",
        "Agreement with human ratings",
        evaluation.notes,
        [overall_table(evaluation, baseline)],
    )
    if len(evaluation.databases) > 1:
        report.blocks.append(_averages(evaluation, baseline))
    for sweep in sweeps:
        report.blocks += _sweep(evaluation, sweep)
    for database in evaluation.databases:
        report.blocks += _per_database(database, evaluation.results[database.name])
    report.blocks += _contests(evaluation)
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
    for database in evaluation.databases:
        results = evaluation.results[database.name]
        columns = zip(*(result.column.scores.tolist() for result in results.values()), strict=True)
        rows = [
            [e.name, e.reference_name, e.type, e.score, *row]
            for e, row in zip(database.entries, columns, strict=True)
        ]
        path = output_folder(folder) / f"scores-{database.name.replace('/', '_')}.csv"
        write_atomically(
            path, to_csv([["distorted", "reference", "type", "rating", *results], *rows])
        )
