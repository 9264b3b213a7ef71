"""Scores remembered by spec and file content, so that a run repeats at once or resumes.

Format 1: an SQLite file with the tables ``files`` (content hashes) and ``scores``. Since 0.3.0 it
also has ``notices``, for the scores that have any.
"""

import json
import os
import sqlite3
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchiqa.core.folders import cache_folder
from torchiqa.core.metric import Metric
from torchiqa.io.images import digest_of
from torchiqa.scoring.engine import Settings, score_files
from torchiqa.scoring.job import Progress, marks_of
from torchiqa.scoring.journal import Marks
from torchiqa.scoring.rows import Item, Notice, Row, notice_lines

VERSION = 1
_SCHEMA = f"""
PRAGMA synchronous = NORMAL;
PRAGMA journal_mode = WAL;
PRAGMA user_version = {VERSION};
CREATE TABLE IF NOT EXISTS files (path BLOB PRIMARY KEY, status TEXT, hash TEXT);
CREATE TABLE IF NOT EXISTS scores (
    metric TEXT, images TEXT, score REAL, seconds REAL, PRIMARY KEY (metric, images));
CREATE TABLE IF NOT EXISTS notices (
    metric TEXT, images TEXT, notices TEXT, PRIMARY KEY (metric, images));
"""


@dataclass
class Column:
    """One metric's scores over a set of images. The direction is ``None`` if nobody said."""

    name: str
    scores: np.ndarray
    higher_is_better: bool | None
    seconds: float | None = None

    def quality(self) -> np.ndarray:
        """The scores, turned so that higher is better."""
        if self.higher_is_better is None:
            raise ValueError(
                f"Say which way {self.name} points: --higher {self.name} if higher is better, "
                f"or --lower {self.name}."
            )
        return self.scores if self.higher_is_better else -self.scores


@contextmanager
def _opened(enabled: bool) -> Iterator[sqlite3.Connection]:
    path: Path | str = "the cache folder"
    try:
        path = cache_folder() / f"scores-{VERSION}.sqlite" if enabled else ":memory:"
        store = sqlite3.connect(path, timeout=60)
        store.executescript(_SCHEMA)
    except (OSError, sqlite3.Error) as error:
        warnings.warn(f"Scores are not cached: {path} cannot be used ({error}).", stacklevel=2)
        store = sqlite3.connect(":memory:")
        store.executescript(_SCHEMA)
    with closing(store):
        try:
            yield store
        except sqlite3.Error as error:
            raise OSError(f"The score cache {path} failed ({error}). Add --no-cache.") from error


def _content(store: sqlite3.Connection, path: Path) -> str:
    key, found = os.fsencode(path.absolute()), path.stat()
    status = f"{found.st_size} {found.st_mtime_ns} {found.st_ctime_ns}"
    known = store.execute(
        "SELECT hash FROM files WHERE path = ? AND status = ?", (key, status)
    ).fetchone()
    if known:
        return known[0]
    digest = digest_of(path.read_bytes())
    with store:
        store.execute("INSERT OR REPLACE INTO files VALUES (?, ?, ?)", (key, status, digest))
    return digest


def score_columns(
    items: Sequence[Item],
    metrics: Sequence[Metric],
    settings: Settings | None = None,
    cache: bool = True,
    progress: Progress | None = None,
) -> list[Column]:
    """Every metric's score of every item. Any that cannot be had raises, after the rest is kept."""
    if not metrics:
        return []
    if any(m.needs_reference for m in metrics) and any(item.reference is None for item in items):
        needy = next(m.spec for m in metrics if m.needs_reference)
        raise ValueError(
            f"{needy} needs references, and these images have none. List both in a table, with "
            "the columns distorted and reference."
        )
    marks = marks_of(metrics, settings or Settings())
    with _opened(cache) as store:
        rows, wanted = _cached(store, items, metrics, marks), defaultdict(list)
        for item, row in rows.items():
            lacking = (m for m, spec in zip(metrics, marks, strict=True) if spec not in row.scores)
            wanted[tuple(lacking)].append(item)
        wanted.pop((), None)
        fresh = (
            row for needed, group in wanted.items() for row in score_files(group, needed, settings)
        )
        problems: list[str] = []
        total = sum(map(len, wanted.values()))
        for done, row in enumerate(fresh, 1):
            _keep(store, row, metrics, marks)
            known = rows[row.item]
            problems += row.problems
            if row.content and not known.content.startswith(row.content):
                problems.append(
                    f"{row.item.distorted} or its reference changed during the run. Run it again."
                )
            known.scores |= row.scores
            known.seconds |= row.seconds
            known.notices += row.notices
            if progress:
                progress(done, total)
    for notice in notice_lines(rows.values()):
        warnings.warn(notice, stacklevel=2)
    if problems:
        more = f" ({len(problems) - 1} more scores failed.)" if len(problems) > 1 else ""
        raise ValueError(problems[0] + more)
    columns = []
    for metric, spec in zip(metrics, marks, strict=True):
        scores = np.array([rows[item].scores[spec] for item in items])
        seconds = float(np.median([rows[item].seconds[spec] for item in items]))
        columns.append(Column(spec, scores, metric.higher_is_better, seconds))
    return columns


def _key(row: Row, metric: Metric) -> str:
    return row.content if metric.needs_reference else row.content.partition(" ")[0]


def _cached(
    store: sqlite3.Connection, items: Sequence[Item], metrics: Sequence[Metric], marks: Marks
) -> dict[Item, Row]:
    """A row for each item, with what is known of it."""
    hashes = {path: _content(store, path) for path in {p for item in items for p in item if p}}
    rows = {item: Row(item, content=" ".join(hashes[p] for p in item if p)) for item in items}
    query = """SELECT images, score, seconds, notices FROM scores
        LEFT JOIN notices USING (metric, images) WHERE metric = ?"""
    for metric, (spec, mark) in zip(metrics, marks.items(), strict=True):
        known = {found[0]: found[1:] for found in store.execute(query, (mark,))}
        for row in rows.values():
            if found := known.get(_key(row, metric)):
                row.scores[spec], row.seconds[spec] = found[:2]
                row.notices += [Notice(*notice) for notice in json.loads(found[2] or "[]")]
    return rows


def _keep(store: sqlite3.Connection, row: Row, metrics: Sequence[Metric], marks: Marks) -> None:
    """Under the digests of the bytes that were decoded, which the files may no longer have."""
    with store:
        for metric, (spec, mark) in zip(metrics, marks.items(), strict=True):
            if not mark or spec not in row.scores:
                continue
            key = mark, _key(row, metric)
            values = *key, row.scores[spec], row.seconds[spec]
            store.execute("INSERT OR REPLACE INTO scores VALUES (?, ?, ?, ?)", values)
            own = [
                n
                for n in row.notices
                if n.spec in (None, spec) and n.side <= metric.needs_reference
            ]
            if own:
                store.execute(
                    "INSERT OR REPLACE INTO notices VALUES (?, ?, ?)", (*key, json.dumps(own))
                )
