"""Scores remembered by spec and file content, so that a run repeats at once or resumes.

Format 1: an SQLite file with the tables ``files`` (content hashes) and ``scores``.
"""

import hashlib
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
from torchiqa.scoring.cache_keys import mark_of
from torchiqa.scoring.engine import Settings, score_files
from torchiqa.scoring.job import Progress
from torchiqa.scoring.rows import Item

VERSION = 1
_SCHEMA = f"""
PRAGMA synchronous = NORMAL;
PRAGMA journal_mode = WAL;
PRAGMA user_version = {VERSION};
CREATE TABLE IF NOT EXISTS files (path BLOB PRIMARY KEY, status TEXT, hash TEXT);
CREATE TABLE IF NOT EXISTS scores (
    metric TEXT, images TEXT, score REAL, seconds REAL, PRIMARY KEY (metric, images));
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
    digest = hashlib.sha256(path.read_bytes()).hexdigest()[:32]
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
        raise ValueError(f"{needy} needs references, and these images have none. Add that column.")
    with _opened(cache) as store:
        hashes = {path: _content(store, path) for path in {p for item in items for p in item if p}}
        keys = {item: " ".join(hashes[path] for path in item if path) for item in items}
        marks = {m.spec: mark_of(m, settings or Settings()) for m in metrics}
        query = "SELECT images, score, seconds FROM scores WHERE metric = ?"
        known = {
            spec: {r[0]: r[1:] for r in store.execute(query, (mark,))}
            for spec, mark in marks.items()
        }
        wanted = defaultdict(list)
        for item, key in keys.items():
            if lacking := tuple(
                m for m, spec in zip(metrics, marks, strict=True) if key not in known[spec]
            ):
                wanted[lacking].append(item)
        rows = (
            row for needed, group in wanted.items() for row in score_files(group, needed, settings)
        )
        problems, total = [], sum(map(len, wanted.values()))
        for done, row in enumerate(rows, 1):
            problems += row.problems
            for notice in row.notices:
                warnings.warn(notice, stacklevel=2)
            with store:
                for spec, score in row.scores.items():
                    known[spec][keys[row.item]] = (score, row.seconds[spec])
                    if marks[spec] and not row.doubtful:
                        values = (marks[spec], keys[row.item], score, row.seconds[spec])
                        store.execute("INSERT OR REPLACE INTO scores VALUES (?, ?, ?, ?)", values)
            if progress:
                progress(done, total)
    if problems:
        more = f" ({len(problems) - 1} more scores failed.)" if len(problems) > 1 else ""
        raise ValueError(problems[0] + more)
    columns = []
    for metric, spec in zip(metrics, marks, strict=True):
        scores, seconds = np.array([known[spec][keys[item]] for item in items]).T
        columns.append(Column(spec, scores, metric.higher_is_better, float(np.median(seconds))))
    return columns
