"""Ratings in any CSV or spreadsheet."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, stdev

import numpy as np

from torchiqa.evaluation.database import Choices, Database, Entry
from torchiqa.evaluation.familiar import Familiar, familiar
from torchiqa.evaluation.locating import Ambiguous, Place, require_apart
from torchiqa.evaluation.roles import read_roles
from torchiqa.io.tables import Table, heading_key, is_missing, is_number

_DIRECTIONS = {"dmos": False} | dict.fromkeys(
    ("mos", "qmos", "mos_quality", "mos_score", "mean_opinion_score", "elo", "elo_score"), True
)
_FARTHEST = 25
"""How many interquartile ranges a rating may lie from the median. Codes like -999 lie beyond."""


@dataclass
class Manifest(Database):
    """What is wrong with its images is told only to those who need them.

    ``doubt`` says why no file is taken for them, and ``advice`` why some may be missing.
    """

    doubt: str = ""
    advice: str = ""

    def with_images(self, partial: bool = False) -> Database:
        if self.doubt:
            raise ValueError(self.doubt)
        try:
            return super().with_images(partial)
        except ValueError as error:
            raise ValueError(f"{error} {self.advice}".strip()) from None


class ChoicesManifest(Manifest, Choices):
    pass


def read_manifest(
    path: Path,
    columns: Mapping[str, str] | None = None,
    higher_is_better: bool | None = None,
    images: Path | None = None,
    references: Path | None = None,
) -> Database:
    """Columns: distorted, score, and optionally reference, type, level, deviation and votes.

    A score column called ``mos`` means that high is good, and ``dmos`` that high is bad. Choices
    have the columns reference, first, second and share. ``columns`` gives a role another heading.
    ``images`` and ``references`` are the files' folders, if that is not the manifest's own.
    """
    table, places = read_roles(path, columns or {})
    name, known = f"{path.absolute().parent.name}/{path.stem}", None
    if "score" in places:
        known = familiar(table.texts(places["distorted"]))
        if higher_is_better is None:
            higher_is_better = _direction(table, places["score"], known)
        rows = _ratings(table, places, columns or {})
        database = Manifest(name, _averaged(rows), higher_is_better)
        if len(rows) > len(database.entries):
            database.notes.append(
                f"{name} has {len(rows)} rows for {len(database.entries)} images. Each image's "
                "rating is the mean of its rows."
            )
    else:
        database = ChoicesManifest(name, _choices(table, places), True)
    try:
        _locate(database, table, None if "reference" in places else known, images, references)
    except Ambiguous as error:
        database.doubt = f"{path}: {error}"
    return database


def read_ratings(path: Path) -> list[Entry]:
    """A manifest's entries, with no files."""
    table, places = read_roles(path, {})
    if "score" not in places:
        raise ValueError(f"{path}: has choices, where ratings are needed.")
    return _ratings(table, places, {})


def _direction(table: Table, score: int, known: Familiar | None) -> bool | None:
    """Tables in circulation call LIVE's DMOS ``mos``, and KADID-10k calls its MOS ``dmos``."""
    headed = _DIRECTIONS.get(heading_key(table.header[score]))
    if known and headed not in (None, known.higher_is_better):
        words = {True: "good", False: "bad"}
        raise ValueError(
            f"{table.path}: the heading {table.header[score]} says that high is "
            f"{words[bool(headed)]}, but these are the images of {known.title}, where high is "
            f"{words[known.higher_is_better]}. If the ratings are its own, add --high-is "
            f"{words[known.higher_is_better]}; if they were turned round, {words[bool(headed)]}."
        )
    return headed


def _ratings(table: Table, places: Mapping[str, int], asked: Mapping[str, str]) -> list[Entry]:
    count = len(table.rows)

    def texts(role: str) -> list:
        return table.texts(places[role]) if role in places else [None] * count

    def numbers(role: str) -> list[float]:
        if role not in places:
            return [math.nan] * count
        # A column that was not asked for may hold words, such as the levels low and high.
        words = not all(is_number(cell) or is_missing(cell) for cell in set(texts(role)))
        if words and role != "deviation" and role not in asked:
            return [math.nan] * count
        return table.numbers(places[role], required=False)

    names, references, scores = (
        texts("distorted"),
        texts("reference"),
        table.numbers(places["score"]),
    )
    for (line, _), name, reference, score in zip(
        table.rows, names, references, scores, strict=True
    ):
        if not name or reference == "" or not math.isfinite(score):
            raise ValueError(
                f"{table.path}, line {line}: a file name or a finite score is missing. Fill it "
                "in, or remove the row."
            )
    low, middle, high = np.percentile(scores, (25, 50, 75)) if scores else (0, 0, 0)
    for (line, _), score in zip(table.rows, scores, strict=True):
        if high > low and abs(score - middle) > _FARTHEST * (high - low):
            raise ValueError(
                f"{table.path}, line {line}: {score:g} lies far from the other ratings, which are "
                f"about {low:g} to {high:g}. If it stands for a missing one, remove the row."
            )
    kinds = [kind or "" for kind in texts("type")]
    spellings = {kind.casefold(): kind for kind in reversed(kinds)}  # The first one stands.
    # KonIQ-10k's tables give a MOS out of 100 beside the deviation of votes from c1 to c5.
    out_of_five = len(table.find_all(["c1", "c5", "c_total"])) == 3 and not table.find_all(["c6"])
    rescaled = out_of_five and max(scores) > 5 and "deviation" not in asked
    deviations = [math.nan] * count if rescaled else numbers("deviation")
    rows = zip(
        names,
        references,
        scores,
        kinds,
        deviations,
        numbers("level"),
        numbers("votes"),
        strict=True,
    )
    return [
        Entry(
            name, reference, score, spellings[kind.casefold()], deviation, level=level, votes=votes
        )
        for name, reference, score, kind, deviation, level, votes in rows
    ]


def _choices(table: Table, places: Mapping[str, int]) -> list[Entry]:
    names = (table.texts(places[role]) for role in ("first", "second", "reference"))
    shares, entries = table.numbers(places["share"]), []
    kinds = table.texts(places["type"]) if "type" in places else [""] * len(shares)
    for (line, _), first, second, reference, share, kind in zip(
        table.rows, *names, shares, kinds, strict=True
    ):
        if not (first and second and reference and 0 <= share <= 1):
            raise ValueError(
                f"{table.path}, line {line}: needs three file names and a share from 0 to 1."
            )
        entries += [Entry(first, reference, 1 - share, kind), Entry(second, reference, share, kind)]
    return entries


def _locate(
    database: Manifest,
    table: Table,
    known: Familiar | None,
    images: Path | None,
    references: Path | None,
) -> None:
    """Give the entries their files. With ``known``, the references follow from the names."""
    home = Place(table.path.parent, given=False)
    own = Place(images, given=True) if images else home
    entries = database.entries
    found = own.locate((entry.name for entry in entries), "--images")
    if known and known.reference:
        entries = [e._replace(reference_name=known.reference_of(e.name)) for e in entries]
    elif references and not any(entry.reference_name for entry in entries):
        raise Ambiguous("--references is given, but no column names them. Head one reference.")
    wanted = [entry.reference_name for entry in entries if entry.reference_name]
    if references:
        partners = Place(references, given=True).locate(wanted, "--references")
    else:
        partners = home.direct(wanted) or own.locate(wanted, "--references")
    if known and wanted and found and not partners and not references:
        entries = database.entries
        database.notes.append(
            f"The references of {known.title}, such as {wanted[0]}, are not in {own.folder}, so "
            "each image counts as a photograph of its own. Give their folder with --references."
        )
    elif known and not wanted:
        database.notes.append(
            f"{database.name} names no references, so each image of {known.title} counts as a "
            "photograph of its own. Add a column reference."
        )
    require_apart(found, partners)
    located = [
        e._replace(distorted=found.get(e.name), reference=partners.get(e.reference_name or ""))
        for e in entries
    ]
    present = [entry for entry in located if entry.distorted]
    if present and all(entry.distorted == entry.reference for entry in present):
        raise Ambiguous(
            "each image is its own reference. Give their folders with --images and --references."
        )
    database.entries = located
    missing = (entry.missing() or "" for entry in located)
    if garbled := next(filter(table.may_be_garbled, missing), None):
        raise Ambiguous(table.garbled(garbled))
    if not found:
        database.advice = "If they are in another folder, give it with --images."
    elif wanted and not partners:
        database.advice = "If the references are in another folder, give it with --references."


def _averaged(rows: list[Entry]) -> list[Entry]:
    """One entry for each image. Rows with no deviation of their own are single votes."""
    groups, entries = defaultdict(list), []
    for row in rows:
        groups[row.name, row.reference_name].append(row)
    for first, *others in groups.values():
        scores = [row.score for row in (first, *others)]
        if others and math.isnan(first.deviation):
            first = first._replace(deviation=stdev(scores), votes=len(scores))
        entries.append(first._replace(score=fmean(scores)))
    return entries
