"""A search as a report."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from pathlib import Path

import numpy as np

from torchiqa.competition import search, study
from torchiqa.report.gallery import gallery
from torchiqa.report.page import Report, Table
from torchiqa.scoring.cache import Column


def rating_sheet(pairs: Sequence[search.Attack], names: Sequence[str]) -> str:
    return study.sheet(study.of_attacks(pairs, names))


def read_ratings(path: Path, pairs: Sequence[search.Attack], names: Sequence[str]) -> list[float]:
    """Each pair's mean rating on a filled-in sheet. A pair may have a row for each person."""
    return [float(np.mean(v)) for v in study.read_votes([path], study.of_attacks(pairs, names))]


def build_report(
    names: Sequence[str],
    paths: Sequence[Path],
    columns: Sequence[Column],
    qualities: Mapping[str, np.ndarray],
    pairs: Sequence[search.Attack],
    ratings: Sequence | None,
) -> Report:
    """``ratings`` has for each pair a mean rating, or a list of people's."""
    trials = study.of_attacks(pairs, names)
    scores = {column.name: column.scores for column in columns}

    def captioned(index: int, metrics: Sequence[str]) -> tuple[str, Path]:
        lines = [names[index][-28:], *(f"{m[:20]} {scores[m][index]:.4g}" for m in metrics)]
        return "\n".join(lines), paths[index]

    header = [*study.KEYS, "attacker, best", "attacker, worst", "defender, best", "defender, worst"]
    rows = [
        [*trial[:5], *(float(scores[m][i]) for m in p[:2] for i in (p.best, p.worst))]
        for p, trial in zip(pairs, trials, strict=True)
    ]
    note = (
        "The defender puts both images at one level (1 is its worst). The attacker finds them "
        "most different."
    )
    report = Report(
        "search",
        "Group MAD competition",
        [f"{len(names):,} images."],
        [Table("pairs", "Pairs", header, rows, note)],
    )
    if ratings is not None:
        votes = [np.atleast_1d(given).tolist() for given in ratings]
        report.blocks[:0] = study.rankings(trials, votes)
    for duel in dict.fromkeys(pair[:2] for pair in pairs):
        own = [pair for pair in pairs if pair[:2] == duel]
        report.blocks += gallery(
            f"{duel[0]} attacks {duel[1]}",
            [[captioned(getattr(p, end), duel) for p in own] for end in ("best", "worst")],
            "The attacker's best above its worst, at each of the defender's levels.",
        )
    rows = []
    for both in combinations(qualities, 2):
        found = search.disagreements(qualities[both[0]], qualities[both[1]])
        rows += [
            [*both, names[i], names[j], *(float(scores[m][k]) for m in both for k in (i, j))]
            for i, j in found
        ]
        report.blocks += gallery(
            f"Where {both[0]} and {both[1]} disagree most",
            [[captioned(pair[side], both) for pair in found] for side in (0, 1)],
            f"{both[0]} prefers the upper image of each pair, and {both[1]} the lower.",
        )
    header = [
        "first",
        "second",
        "A (first's choice)",
        "B (second's choice)",
        "first, A",
        "first, B",
        "second, A",
        "second, B",
    ]
    report.blocks.append(Table("disagreements", "Strongest disagreements", header, rows))
    return report
