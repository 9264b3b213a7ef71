"""The tables that say whether one metric is really better than another."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np

from torchiqa.evaluation import pairwise, significance
from torchiqa.evaluation.agreement import Agreement
from torchiqa.evaluation.database import Database
from torchiqa.evaluation.significance import WORDS
from torchiqa.evaluation.study import Evaluation, Result
from torchiqa.report.page import Table
from torchiqa.scoring.cache import Column

CORRELATIONS = ("srcc", "krcc", "plcc")
MOST_COMPARED = 24
_BOTH_BACKWARDS = "both backwards"

Cases = Sequence[Agreement | None]
"""One contender's agreement in each of several cases, where it has any."""


def _word(verdict: int | None, first: Agreement, second: Agreement) -> str:
    return _BOTH_BACKWARDS if first.srcc < 0 and second.srcc < 0 else WORDS[verdict]


def differences(name: str, results: dict[str, Result]) -> Iterator[Table]:
    rows = []
    known = [(metric, r.overall) for metric, r in results.items() if r.overall.resampled]
    for (first, a), (second, b) in combinations(known, 2):
        gap = a.resampled["srcc"] - b.resampled["srcc"]
        rows.append([first, second, gap.value, *gap.limits(), gap.p(), _word(gap.verdict(), a, b)])
    if rows:
        header = ["first", "second", "difference", "low", "high", "p", "first is"]
        note = (
            "Low and high are 95% limits, from leaving out each photograph in turn. p is "
            "two-sided, and is not corrected for the number of pairs. A difference that is not "
            "significant may still be as large as its limits."
        )
        # The key is that of format 1 of results.json.
        yield Table(f"bootstrap-{name}", f"{name}: differences in SRCC", header, rows, note)


def f_verdict(first: Agreement, second: Agreement) -> str:
    """The F-test's verdict, if the photographs bear it out."""
    if first.residuals is None or second.residuals is None or not first.resampled:
        return WORDS[None]
    claimed = significance.f_test(first.residuals, second.residuals)
    # On the same ratings, a smaller variance of the residuals is a higher PLCC.
    borne_out = (first.resampled["plcc"] - second.resampled["plcc"]).verdict()
    return _word(claimed if claimed == borne_out else 0, first, second)


def _f_rows(found: Mapping[str, Agreement]) -> Iterator[list]:
    for metric, own in found.items():
        if own.residuals is not None:
            peak = significance.kurtosis(own.residuals)
            words = [None if other is own else f_verdict(own, other) for other in found.values()]
            gaussian = "yes" if 2 <= peak <= 4 else "no"
            yield [metric, float(own.residuals.var(ddof=1)), peak, gaussian, *words]


def f_tests(name: str, results: dict[str, Result], limit: str) -> Iterator[Table]:
    fitted = {metric: result for metric, result in results.items() if result.overall.curve}
    if len(names := list(fitted)) < 2:
        return
    header = ["metric", "variance", "kurtosis", "Gaussian", *names]
    note = (
        "The row's metric against the column's, on the variance of the residuals. The papers' "
        "F-test takes them as independent and Gaussian (a kurtosis from 2 to 4). So its verdict "
        "stands only if it also holds at 95% when each photograph is left out in turn, which "
        f"needs three photographs.{limit}"
    )
    rows = list(_f_rows({m: r.overall for m, r in fitted.items()}))
    yield Table(f"f-test-{name}", f"{name}: F-test", header, rows, note)
    kinds = list(fitted[names[0]].by_type)
    rows = [
        [kind, *row]
        for kind in kinds
        for row in _f_rows({m: r.by_type[kind] for m, r in fitted.items()})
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
            if result.backwards:  # These two cannot see a direction.
                found = found._replace(different_similar=math.nan, threshold=math.nan)
            rows.append([metric, *found[2:]])
        sampled = ", in a sample" * (found.different + found.similar == pairwise.MOST_PAIRS)
        note = (
            f"People rate {found.different:,} pairs apart, by a z-score of 1.645 or more, and "
            f"{found.similar:,} not{sampled}. "
            "An AUC is the area under a ROC curve: 1 is perfect, and 0.5 is chance. "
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


def _values(cases: Cases, figure: str) -> np.ndarray:
    return np.array([getattr(case, figure) if case else math.nan for case in cases])


def lead(first: Cases, second: Cases, figure: str) -> float:
    """The one-sided p-value for the first being better; NaN if it runs backwards on average."""
    shared = [
        (a, b)
        for a, b in zip(first, second, strict=True)
        if a and b and a.resampled and b.resampled
    ]
    if sum(a.srcc for a, _ in shared) <= 0:
        return math.nan
    return significance.paired_t_test(
        [a.resampled[figure] - b.resampled[figure] for a, b in shared]
    )


def contest(key: str, kind: str, contenders: Mapping[str, Cases]) -> Iterator[Table]:
    """Top-two counts and paired t-tests, over cases of this ``kind``."""
    names, count = list(contenders), len(next(iter(contenders.values())))
    if len(names) < 2 or count < 2:
        return
    counts = [
        significance.top_two_counts(np.array([_values(c, figure) for c in contenders.values()]))
        for figure in CORRELATIONS
    ]
    header = ["name", *(figure.upper() for figure in CORRELATIONS)]
    rows = [[name, *row] for name, row in zip(names, np.transpose(counts).tolist(), strict=True)]
    title, note = f"Places in the top two, over {count} {kind}", "Running backwards takes no place."
    yield Table(f"top-two-{key}", title, header, rows, note)
    if len(names) <= MOST_COMPARED:
        rows = [
            [name, figure.upper(), *(lead(own, other, figure) for other in contenders.values())]
            for figure in CORRELATIONS
            for name, own in contenders.items()
        ]
        note = (
            "One-sided p-values for the row being better than the column. They allow for the "
            "photographs that cases share, so a case needs three photographs and ten images. A "
            "row that runs backwards is empty."
        )
        title = f"Paired t-test over {count} {kind}"
        yield Table(f"t-test-{key}", title, ["name", "figure", *names], rows, note)


def by_database(evaluation: Evaluation, metric: str) -> list[Agreement | None]:
    return [r[metric].overall if metric in r else None for r in evaluation.results.values()]


def by_type(evaluation: Evaluation, metric: str) -> list[Agreement | None]:
    return [
        results[metric].by_type[kind] if metric in results else None
        for results in evaluation.results.values()
        for kind in next(iter(results.values())).by_type
    ]


def contests(evaluation: Evaluation) -> Iterator[Table]:
    names = evaluation.metrics
    yield from contest("databases", "databases", {m: by_database(evaluation, m) for m in names})
    yield from contest("types", "distortion types", {m: by_type(evaluation, m) for m in names})
