"""The tables that say whether one metric is really better than another."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from torchiqa.evaluation import pairwise, significance
from torchiqa.evaluation.agreement import limits
from torchiqa.evaluation.database import Database
from torchiqa.evaluation.study import Evaluation, Result
from torchiqa.report.page import Table
from torchiqa.scoring.cache import Column

CORRELATIONS = ("srcc", "krcc", "plcc")
MOST_COMPARED = 24
_WORDS = {1: "better", 0: "same", -1: "worse"}


def paired_bootstrap(name: str, results: dict[str, Result]) -> Iterator[Table]:
    rows = []
    known = [(metric, result) for metric, result in results.items() if len(result.resampled)]
    for (first, a), (second, b) in combinations(known, 2):
        low, high = limits((a.resampled - b.resampled)[None])
        p = significance.paired_bootstrap(a.resampled, b.resampled)
        gap = a.overall.srcc - b.overall.srcc
        rows.append([first, second, gap, low, high, p, _WORDS[(low > 0) - (high < 0)]])
    if rows:
        header = ["first", "second", "difference", "low", "high", "p", "first is"]
        note = (
            "Both metrics get the same resamples of whole reference images. Low and high are 95% "
            "limits. p is two-sided, and is not corrected for the number of pairs."
        )
        yield Table(f"bootstrap-{name}", f"{name}: differences in SRCC", header, rows, note)


def _f_rows(residuals: dict[str, np.ndarray | None], names: Sequence[str]) -> Iterator[list]:
    for metric, own in residuals.items():
        if own is not None:
            peak = significance.kurtosis(own)
            others = (None if other == metric else residuals[other] for other in names)
            yield [metric, float(own.var(ddof=1)), peak, "yes" if 2 <= peak <= 4 else "no"] + [
                None if other is None else _WORDS[significance.f_test(own, other)]
                for other in others
            ]


def f_tests(name: str, results: dict[str, Result], limit: str) -> Iterator[Table]:
    fitted = {metric: result for metric, result in results.items() if result.overall.curve}
    if len(names := list(fitted)) < 2:
        return
    header = ["metric", "variance", "kurtosis", "Gaussian", *names]
    note = (
        "The row's metric against the column's, on the variance of the residuals, at 95%. The "
        f"test assumes Gaussian residuals: a kurtosis from 2 to 4.{limit}"
    )
    rows = list(_f_rows({m: r.overall.residuals for m, r in fitted.items()}, names))
    yield Table(f"f-test-{name}", f"{name}: F-test", header, rows, note)
    kinds = list(fitted[names[0]].by_type)
    rows = [
        [kind, *row]
        for kind in kinds
        for row in _f_rows({m: r.by_type[kind].residuals for m, r in fitted.items()}, names)
    ]
    if rows and len(kinds) > 1:
        note = "Each type has a logistic of its own, so it needs ten images."
        yield Table(
            f"f-test-types-{name}", f"{name}: F-test by type", ["type", *header], rows, note
        )


def krasula(database: Database, results: dict[str, Result]) -> Iterator[Table]:
    deviations, votes = np.array([(e.deviation, e.votes) for e in database.entries]).T
    name, rows = database.name, []
    if np.isnan(deviations).any():
        return
    if not (votes > 0).all():
        note = "It needs the number of votes behind each deviation. Give it with --votes."
    else:
        errors = deviations / np.sqrt(votes)
        for metric, result in results.items():
            found = pairwise.krasula(result.sign * result.column.scores, database.scores, errors)
            rows.append([metric, *found[2:]])
        sampled = ", in a sample" * (found.different + found.similar == pairwise.MOST_PAIRS)
        note = (
            f"People rate {found.different:,} pairs significantly apart and {found.similar:,} "
            f"not{sampled}. An AUC is the area under a ROC curve: 1 is perfect, and 0.5 is chance. "
            "95% of the similar pairs lie within the threshold. Correct is the share of different "
            "pairs in the right order."
        ) + " The deviations are taken as the standard errors of the ratings." * bool(
            votes.max() == 1
        )
    header = ["metric", "AUC different/similar", "threshold", "AUC better/worse", "correct"]
    yield Table(f"krasula-{name}", f"{name}: Krasula's analysis", header, rows, note)


def choices(database: Database, columns: Sequence[Column]) -> Table:
    shares, types = database.scores[1::2], np.array([e.type for e in database.entries[::2]])
    sets = {kind or "all": types == kind for kind in sorted(set(types.tolist()))}

    def row(name: str, values: list[float]) -> list:
        return [name, float(np.mean(values)), *values[: len(sets) * (len(sets) > 1)]]

    rows = []
    for column in columns:
        first, second = column.quality().reshape(-1, 2).T
        each = [pairwise.two_alternative(first[k], second[k], shares[k]) for k in sets.values()]
        rows.append(row(column.name, each))
    people = shares**2 + (1 - shares) ** 2
    rows.append(row("(a person)", [float(people[k].mean()) for k in sets.values()]))
    header = ["metric", "2AFC", *list(sets)[: len(sets) * (len(sets) > 1)]]
    note = (
        f"The share of people's choices in {len(shares):,} trials that the metric also makes; a "
        "tie gets half. Each set counts equally. A person is a rater picked at random."
    )
    name = database.name
    return Table(f"choices-{name}", f"{name}: two-alternative choices", header, rows, note)


def contest(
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
    if len(names) <= MOST_COMPARED:
        note = "One-sided p-values for the row being better than the column."
        yield Table(
            f"t-test-{key}",
            f"Paired t-test over {count} {cases}",
            ["name", "figure", *names],
            rows,
            note,
        )


def contests(evaluation: Evaluation) -> Iterator[Table]:
    names = evaluation.metrics
    values = {f: np.array([evaluation.across(name, f) for name in names]) for f in CORRELATIONS}
    yield from contest("databases", "databases", names, values)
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
        for f in CORRELATIONS
    }
    yield from contest("types", "distortion types", names, values)
