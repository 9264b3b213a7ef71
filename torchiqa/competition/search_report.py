"""A search as a report, and the sheet on which people rate its pairs."""

import unicodedata
from collections.abc import Mapping, Sequence
from itertools import combinations
from pathlib import Path

import numpy as np

from torchiqa.competition import search
from torchiqa.io import tables
from torchiqa.report.gallery import gallery
from torchiqa.report.page import Picture, Report, Table
from torchiqa.scoring.cache import Column

_KEYS = ("attacker", "defender", "level", "best", "worst")


def _key(pair: search.Attack, names: Sequence[str]) -> tuple:
    return pair.attacker, pair.defender, pair.level, names[pair.best], names[pair.worst]


def _plain(key: Sequence) -> tuple:
    """The same key, however an editor has respelled its names."""
    return tuple(
        unicodedata.normalize("NFKC", part).casefold() if isinstance(part, str) else part
        for part in key
    )


def rating_sheet(pairs: Sequence[search.Attack], names: Sequence[str]) -> str:
    return tables.to_csv([[*_KEYS, "rating"], *([*_key(pair, names), None] for pair in pairs)])


def read_ratings(path: Path, pairs: Sequence[search.Attack], names: Sequence[str]) -> list[float]:
    """Each pair's mean rating. A pair may have a row for each person."""
    table = tables.read_table(
        path, lambda keys: {*_KEYS, "rating"} <= set(keys), ", ".join([*_KEYS, "rating"])
    )
    columns = [
        (table.numbers if key in ("level", "rating") else table.texts)(table.find([key]) or 0)
        for key in (*_KEYS, "rating")
    ]
    keys = [_key(pair, names) for pair in pairs]
    votes: dict[tuple, list[float]] = {_plain(key): [] for key in keys}
    for (line, _), *key, rating in zip(table.rows, *columns, strict=True):
        if _plain(key) not in votes:
            raise ValueError(
                f"{path}, line {line}: this search has no such pair. Restore the row from "
                "to-rate.csv, and use the scores and options that made that sheet."
            )
        if abs(rating) > 100:
            raise ValueError(f"{path}, line {line}: rating is {rating:g}. Use -100 to 100.")
        votes[_plain(key)].append(rating)
    if missing := [key for key in keys if not votes[_plain(key)]]:
        raise ValueError(
            f"{path} does not rate {', '.join(map(str, missing[0]))}. Add that row of to-rate.csv."
        )
    return [float(np.mean(votes[_plain(key)])) for key in keys]


def build_report(
    names: Sequence[str],
    paths: Sequence[Path],
    columns: Sequence[Column],
    qualities: Mapping[str, np.ndarray],
    pairs: Sequence[search.Attack],
    ratings: Sequence[float] | None,
) -> Report:
    scores = {column.name: column.scores for column in columns}

    def captioned(index: int, metrics: Sequence[str]) -> tuple[str, Path]:
        lines = [names[index][-28:], *(f"{m[:20]} {scores[m][index]:.4g}" for m in metrics)]
        return "\n".join(lines), paths[index]

    header = [*_KEYS, "attacker, best", "attacker, worst", "defender, best", "defender, worst"]
    rows = [
        [*_key(p, names), *(float(scores[m][i]) for m in p[:2] for i in (p.best, p.worst))]
        for p in pairs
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
        report.blocks[:0] = _rankings(search.group_mad(pairs, ratings))
    for duel in dict.fromkeys(pair[:2] for pair in pairs):
        own = [pair for pair in pairs if pair[:2] == duel]
        if picture := gallery(
            [[captioned(getattr(p, end), duel) for p in own] for end in ("best", "worst")], 2.1
        ):
            note = "The attacker's best above its worst, at each of the defender's levels."
            report.blocks.append(Picture(f"{duel[0]} attacks {duel[1]}", picture, note))
    rows = []
    for both in combinations(qualities, 2):
        found = search.disagreements(qualities[both[0]], qualities[both[1]])
        rows += [
            [*both, names[i], names[j], *(float(scores[m][k]) for m in both for k in (i, j))]
            for i, j in found
        ]
        if found and (
            picture := gallery([[captioned(pair[side], both) for pair in found] for side in (0, 1)])
        ):
            note = f"{both[0]} prefers the upper image of each pair, and {both[1]} the lower."
            report.blocks.append(
                Picture(f"Where {both[0]} and {both[1]} disagree most", picture, note)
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


def _rankings(found: search.GroupMAD) -> list[Table | Picture]:
    scores = zip(
        found.names,
        found.aggressiveness_ranking.tolist(),
        found.resistance_ranking.tolist(),
        strict=True,
    )
    rows = sorted(scores, key=lambda row: -row[1])
    blocks: list[Table | Picture] = [
        Table(
            "ranking",
            "Ranking",
            ["metric", "aggressiveness", "resistance"],
            rows,
            "Higher is better.",
        )
    ]
    for key, matrix in (("aggressiveness", found.aggressiveness), ("resistance", found.resistance)):
        cells = [
            [name, *(None if i == j else v for j, v in enumerate(matrix[i].tolist()))]
            for i, name in enumerate(found.names)
        ]
        blocks.append(
            Table(
                key,
                key.capitalize(),
                ["metric", *found.names],
                cells,
                "Of the row's metric against the column's.",
            )
        )
    return blocks
