"""A ranking as a part of a report."""

from collections.abc import Sequence
from itertools import combinations

from torchiqa.competition import ranking
from torchiqa.competition.search import Attack
from torchiqa.competition.study import KEYS, Trial
from torchiqa.evaluation.significance import WORDS
from torchiqa.report.page import Table

_KINDS = ("aggressiveness", "resistance")


def tables(trials: Sequence[Trial], ratings: ranking.Ratings) -> tuple[list[Table], list[str]]:
    """The tables, of which the first two sum them up; and the notes."""
    pairs = [Attack(t.attacker, t.defender, t.level, 0, 1, t.weight) for t in trials]
    found = ranking.rank(pairs, ratings)
    blocks = _ranked(found)
    notes = [f"There is no ranking: {found.unranked}."] if found.unranked else []
    notes += [
        f"{name} runs backwards: on average, people prefer the image that it likes less."
        for name, backwards in zip(found.names, found.backwards, strict=True)
        if backwards
    ]
    for key, matrix in zip(_KINDS, (found.aggressiveness, found.resistance), strict=True):
        cells = [[name, *row] for name, row in zip(found.names, matrix.tolist(), strict=True)]
        note = "Of the row's metric against the column's, with no limits."
        blocks.append(Table(key, key.capitalize(), ["metric", *found.names], cells, note))
    counts = [1] * len(trials) if ratings.counts is None else ratings.counts.tolist()
    rated = zip(trials, ratings.means.tolist(), counts, strict=True)
    rows = [[*trial[:5], mean, count] for trial, mean, count in rated]
    note = "From -100 to 100, positive where the attacker's best looks better."
    blocks.append(Table("rated", "Ratings", [*KEYS, "mean rating", "ratings"], rows, note))
    return blocks, notes


def _ranked(found: ranking.GroupMAD) -> list[Table]:
    if found.by_aggressiveness is None or found.by_resistance is None:
        return []
    both, names = (found.by_aggressiveness, found.by_resistance), found.names
    order = sorted(range(len(names)), key=lambda i: (found.backwards[i], -both[0].scores[i]))
    header = ["metric", *(kind + end for kind in _KINDS for end in ("", " low", " high"))]
    rows = [
        [names[i], *(float(values[i]) for r in both for values in (r.scores, r.low, r.high))]
        for i in order
    ]
    note = (
        "Aggressive metrics expose the others, and resistant ones hold up. Higher is better. Low "
        "and high are 95% limits, for other people who rate the same pairs."
    )
    scores = Table("ranking", "Ranking", header, rows, note)
    rows = [
        [names[i], names[j], *(WORDS[int(r.verdicts[i, j])] for r in both)]
        for i, j in combinations(order, 2)
    ]
    header = ["first", "second", *(f"in {kind}, first is" for kind in _KINDS)]
    note = "At 95% for each verdict, not corrected for their number."
    return [scores, Table("verdicts", "Which differences are significant", header, rows, note)]
