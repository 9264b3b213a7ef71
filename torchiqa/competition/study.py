"""The pairs that people are to rate, and their ratings.

Format 1 of ``pairs.json`` lists the fields of each ``Trial``, with paths relative to that file. The
rating page's files are CSV with the columns ``pair`` (a trial's ``code``), ``rating``, ``rater``
and ``sitting``. They do not tell which image a metric preferred.
"""

import hashlib
import json
import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchiqa.competition import ranking, search
from torchiqa.core import checks
from torchiqa.io import tables
from torchiqa.io.atomic import write_atomically
from torchiqa.io.documents import read_json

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
    content = read_json(path)
    try:
        newer = checks.require_integer("version", content["version"]) > VERSION
        trials = [] if newer else [_trial(row, folder) for row in content["pairs"]]
    except (ValueError, KeyError, TypeError, OverflowError) as error:
        raise ValueError(f"{path} is damaged. Run torchiqa compete again.") from error
    if newer:
        raise ValueError(f"{path} is from a newer torchiqa. Upgrade to read it.")
    if not trials:
        raise ValueError(f"{folder} has no pair to rate. See what torchiqa compete said.")
    return trials


def _trial(row: Any, folder: Path) -> Trial:
    trial = Trial(**row)
    texts = trial.attacker, trial.defender, trial.best, trial.worst, *trial.paths
    if not (
        all(isinstance(text, str) for text in texts)
        and isinstance(trial.paths, list)
        and len(trial.paths) in (2, 3)
        and re.fullmatch("p[0-9a-f]+", trial.code)
    ):
        raise ValueError("A field has the wrong type.")
    checks.require_integer("level", trial.level, 1)
    checks.require_between("weight", trial.weight, 1e-300, 1)
    return trial._replace(paths=[folder / name for name in trial.paths])


def sheet(trials: Sequence[Trial]) -> str:
    """For rating by hand."""
    return tables.to_csv([[*KEYS, "rating"], *([*trial[:5], None] for trial in trials)])


def _plain(key: Sequence) -> tuple:
    """The same key, however an editor has respelled its names."""
    return tuple(
        unicodedata.normalize("NFKC", part).casefold() if isinstance(part, str) else part
        for part in key
    )


def _votes(path: Path, trials: Sequence[Trial]) -> Iterator[tuple[tuple, tuple, int, float]]:
    """Each rating's person, sitting and trial, and by how much the attacker's best is better.

    Where a file names neither a person nor a sitting, a pair's nth row is the nth person's.
    """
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
    rows = zip(table.rows, keys, column("rating"), column("rater"), column("sitting"), strict=True)
    content, seen = hashlib.sha256(path.read_bytes()).digest(), Counter[int]()
    for (line, _), key, rating, rater, sitting in rows:
        if (k := places.get(_plain(key))) is None:
            cure = "Give torchiqa rate the report that these pairs came from."
            if not blind:
                cure += " If the row was changed, restore it from to-rate.csv."
            raise ValueError(f"{path}, line {line}: this search has no such pair. {cure}")
        if not abs(rating) <= 100:
            raise ValueError(f"{path}, line {line}: rating is {rating:g}. Use -100 to 100.")
        seen[k] += 1
        when = ("sitting", sitting) if sitting else (content, seen[k])
        who = _plain(("rater", rater)) if rater else when
        yield who, when, k, -rating if blind and trials[k].turned else rating


def read_votes(paths: Sequence[Path], trials: Sequence[Trial]) -> np.ndarray:
    """The ratings as (people, trials), with NaN where one gave none.

    A sitting that was saved twice counts once, by its newer file. Several sittings under one name
    are one person's, and count by their mean.
    """
    people: dict[tuple, dict[int, dict]] = defaultdict(lambda: defaultdict(dict))
    for path in sorted(paths, key=lambda path: path.stat().st_mtime):
        for who, when, k, rating in _votes(path, trials):
            people[who][k][when] = rating
    ranking.require_few(len(trials), len(people))
    votes = np.full((len(people), len(trials)), np.nan)
    for row, own in zip(votes, people.values(), strict=True):
        row[list(own)] = [np.mean(list(sittings.values())) for sittings in own.values()]
    if (missing := np.isnan(votes).all(0)).any():
        raise ValueError(
            f"{', '.join(map(str, paths)) or 'That folder'} does not rate "
            f"{', '.join(map(str, trials[missing.argmax()][:5]))}. Finish the rating page, or add "
            "that row of to-rate.csv."
        )
    return votes
