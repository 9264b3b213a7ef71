"""The pairs that people are to rate, and their ratings.

Format 1 of ``pairs.json`` lists the fields of each ``Trial``, with paths relative to that file. The
rating page's files are CSV with the columns ``pair`` (a trial's ``code``), ``rating``, ``rater``
and ``sitting``. They do not tell which image a metric preferred.
"""

import hashlib
import json
import os
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchiqa.competition import search
from torchiqa.io import tables
from torchiqa.io.atomic import write_atomically
from torchiqa.report.page import Block, Table

FORMAT, VERSION, FILE = "torchiqa-pairs", 1, "pairs.json"
KEYS = ("attacker", "defender", "level", "best", "worst")


class Trial(NamedTuple):
    """Two images by their names; ``paths`` has their files, and then any reference's."""

    attacker: str
    defender: str
    level: int
    best: str
    worst: str
    weight: float
    paths: Sequence[Path] = ()
    code: str = ""

    @property
    def turned(self) -> bool:
        """Whether the page's files count a rating in favour of the worst image."""
        return int(self.code[-1], 16) % 2 == 1

    def coded(self) -> "Trial":
        """The code follows the files too, so ratings of other images are never taken for these."""
        digest = hashlib.sha256(json.dumps(self[:5]).encode())
        for path in self.paths[:2]:
            digest.update(path.read_bytes() if path.is_file() else b"")
        return self._replace(code=f"p{digest.hexdigest()[:12]}")


def of_attacks(
    pairs: Sequence[search.Attack], names: Sequence[str], paths: Sequence[Path] = ()
) -> list[Trial]:
    return [
        Trial(
            *(p.attacker, p.defender, p.level, names[p.best], names[p.worst], p.weight),
            [paths[p.best], paths[p.worst]] if paths else [],
        ).coded()
        for p in pairs
    ]


def save(folder: Path, trials: Sequence[Trial]) -> None:
    def relative(path: Path) -> str:
        try:
            return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
        except ValueError:  # It is on another drive.
            return str(path.resolve())

    rows = [{**trial._asdict(), "paths": list(map(relative, trial.paths))} for trial in trials]
    text = json.dumps({"format": FORMAT, "version": VERSION, "pairs": rows}, indent=1)
    write_atomically(folder / FILE, text)


def load(folder: Path) -> list[Trial]:
    if not (path := folder / FILE).is_file():
        raise ValueError(f"{folder} has no {FILE}. Make it with torchiqa compete -o {folder}.")
    try:
        content = json.loads(tables.read_text(path))
        if content["version"] <= VERSION:
            trials = [Trial(**row) for row in content["pairs"]]
            return [t._replace(paths=[folder / name for name in t.paths]) for t in trials]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged. Run torchiqa compete again.") from error
    raise ValueError(f"{path} is from a newer torchiqa. Upgrade to read it.")


def sheet(trials: Sequence[Trial]) -> str:
    """For rating by hand."""
    return tables.to_csv([[*KEYS, "rating"], *([*trial[:5], None] for trial in trials)])


def _plain(key: Sequence) -> tuple:
    """The same key, however an editor has respelled its names."""
    return tuple(
        unicodedata.normalize("NFKC", part).casefold() if isinstance(part, str) else part
        for part in key
    )


def _votes(path: Path, trials: Sequence[Trial]) -> Iterator[tuple[object, int, float]]:
    """Who gave each rating, of which trial, and by how much the attacker's best is better."""
    table = tables.read_table(
        path,
        lambda keys: "rating" in keys and ("pair" in keys or set(KEYS) <= set(keys)),
        f"pair and rating, or {', '.join(KEYS)} and rating",
    )

    def column(key: str) -> list:
        read = table.numbers if key in ("level", "rating") else table.texts
        return [""] * len(table.rows) if (at := table.find([key])) is None else read(at)

    blind = table.find(["attacker"]) is None
    places = {_plain((t.code,) if blind else t[:5]): k for k, t in enumerate(trials)}
    keys = zip(*map(column, ("pair",) if blind else KEYS), strict=True)
    rows = zip(table.rows, keys, column("rating"), column("sitting"), strict=True)
    for (line, _), key, rating, sitting in rows:
        if (k := places.get(_plain(key))) is None:
            cure = "Use the report that the page was made from."
            if not blind:
                cure = (
                    "Restore the row from to-rate.csv, and use the scores and options that made it."
                )
            raise ValueError(f"{path}, line {line}: this search has no such pair. {cure}")
        if abs(rating) > 100:
            raise ValueError(f"{path}, line {line}: rating is {rating:g}. Use -100 to 100.")
        yield sitting or (path, line), k, -rating if blind and trials[k].turned else rating


def read_votes(paths: Sequence[Path], trials: Sequence[Trial]) -> list[list[float]]:
    """Each trial's ratings. A sitting that was saved twice counts once, by its newer file."""
    votes: list[dict] = [{} for _ in trials]
    for path in sorted(paths, key=lambda path: path.stat().st_mtime):
        for who, k, rating in _votes(path, trials):
            votes[k][who] = rating
    if missing := [trial for trial, given in zip(trials, votes, strict=True) if not given]:
        raise ValueError(
            f"{', '.join(map(str, paths)) or 'That folder'} does not rate "
            f"{', '.join(map(str, missing[0][:5]))}. Finish the rating page, or add that row of "
            "to-rate.csv."
        )
    return [list(given.values()) for given in votes]


def rankings(trials: Sequence[Trial], votes: Sequence[Sequence[float]]) -> list[Block]:
    pairs = [search.Attack(t.attacker, t.defender, t.level, 0, 1, t.weight) for t in trials]
    means = [float(np.mean(given)) for given in votes]
    found = search.group_mad(pairs, means)
    ranks = found.aggressiveness_ranking.tolist(), found.resistance_ranking.tolist()
    rows = sorted(zip(found.names, *ranks, strict=True), key=lambda row: -row[1])
    header = ["metric", "aggressiveness", "resistance"]
    note = "Aggressive metrics expose the others, and resistant ones hold up. Higher is better."
    blocks: list[Block] = [Table("ranking", "Ranking", header, rows, note)]
    for key, matrix in (("aggressiveness", found.aggressiveness), ("resistance", found.resistance)):
        cells = [
            [name, *(None if i == j else v for j, v in enumerate(matrix[i].tolist()))]
            for i, name in enumerate(found.names)
        ]
        note = "Of the row's metric against the column's."
        blocks.append(Table(key, key.capitalize(), ["metric", *found.names], cells, note))
    each = [[*t[:5], mean, len(given)] for t, mean, given in zip(trials, means, votes, strict=True)]
    note = "From -100 to 100, positive where the attacker's best looks better."
    return [*blocks, Table("rated", "Ratings", [*KEYS, "mean rating", "ratings"], each, note)]
