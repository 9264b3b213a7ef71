"""Which of a manifest's columns holds what."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from torchiqa.core.checks import require_choice
from torchiqa.io.tables import Table, heading_key, read_table
from torchiqa.scoring.name_columns import NAME_COLUMNS, REFERENCE_COLUMNS, name_columns

DEVIATIONS = ("deviation", "std", "mos_std", "dmos_std", "std_mos", "sd", "stdev", "stddev")
_SCORES: tuple[str, ...] = (
    "score",
    "mos",
    "dmos",
    "rating",
    "qmos",
    "mos_quality",
    "elo",
    "elo_score",
)
_SCORES += ("mos_score", "mean_opinion_score", "subjective_score", "quality_score")
_HEADINGS = {
    "distorted": NAME_COLUMNS,
    "reference": REFERENCE_COLUMNS,
    "score": _SCORES,
    "type": ("type", "dst_type", "dist_type", "distortion", "distortion_type"),
    "level": ("level", "dst_lev", "dist_level", "distortion_level"),
    "deviation": DEVIATIONS,
    "votes": ("votes", "observers", "c_total"),
    "first": ("first", "p0", "p0_img_path"),
    "second": ("second", "p1", "p1_img_path"),
    "share": ("share", "judge", "judge_same"),
}
_RATED, CHOSEN = ("distorted", "score"), ("reference", "first", "second", "share")


def read_roles(path: Path, columns: Mapping[str, str]) -> tuple[Table, dict[str, int]]:
    """The table, and each role's column. ``columns`` gives headings, or places counted from 1.

    It has a ``score``, or else all the roles of ``CHOSEN``.
    """
    given = {require_choice("column's role", role, _HEADINGS): h for role, h in columns.items()}
    headings = _HEADINGS | {role: (heading_key(heading),) for role, heading in given.items()}

    def is_header(keys: Sequence[str]) -> bool:
        present = {role for role, names in headings.items() if not set(names).isdisjoint(keys)}
        # A place is no heading: it would make a header of a row that holds that number.
        present -= {role for role, heading in given.items() if heading.isdecimal()}
        return present.issuperset(_RATED) or present.issuperset(CHOSEN)

    wanted = "the columns distorted and score (--column ROLE=HEADING names others)"
    table = read_table(path, is_header, wanted, by_content=True)
    places = {role: _given(table, heading) for role, heading in given.items()}
    names, references = name_columns(table, places.get("distorted"), places.get("reference"))
    if names is not None:
        table.drop_summaries(names)
    found = {"distorted": names, "reference": references}
    places |= {role: at for role, at in found.items() if at is not None}
    for role in (role for role in _HEADINGS if role not in places and role not in found):
        if (at := _usual(table, role, places)) is not None:
            places[role] = at
    if "score" not in places and places.keys() >= set(CHOSEN):
        return table, places
    if names is None:
        raise _unclear(table, "distorted", "names the images", range(len(table.header)))
    if not table.headed:
        _add_unheaded(table, places)
    if "score" not in places:
        raise ValueError(
            f"{path}: no header row names a score, such as mos or dmos. Add --column "
            f"score=HEADING, with one of: {', '.join(filter(None, table.header))}."
        )
    return table, places


def _given(table: Table, heading: str) -> int:
    if heading and table.header.count(heading) == 1:
        return table.header.index(heading)
    if (at := table.find([heading_key(heading)])) is not None:
        return at
    if heading.isdecimal() and 1 <= int(heading) <= len(table.header):
        return int(heading) - 1
    raise ValueError(
        f"{table.path}: no header row names {heading}. Its columns are {', '.join(table.header)}."
    )


def _usual(table: Table, role: str, places: Mapping[str, int]) -> int | None:
    names = _HEADINGS[role]
    if role == "deviation" and "score" in places:  # That of the ratings in use, among several.
        rated = heading_key(table.header[places["score"]])
        own = table.find([f"{rated}_std", f"std_{rated}", rated.replace("mos_", "std_", 1)])
        if own not in (None, *places.values()):
            return own
        names = tuple(name for name in names if "mos" not in name or rated not in ("mos", "dmos"))
    found = [at for at in table.find_all(names) if at not in places.values()]
    if role != "score" and found and heading_key(table.header[found[0]]) == role:
        return table.find([role])
    if any(table.texts(at) != table.texts(found[0]) for at in found[1:]):
        table.find([heading_key(table.header[found[0]])])  # It refuses two of one heading.
        raise _unclear(table, role, f"is the {role}", found)
    return found[0] if found else None


def _add_unheaded(table: Table, places: dict[str, int]) -> None:
    free = [at for at in range(len(table.header)) if at not in places.values()]
    if "reference" not in places and any(map(table.holds_images, free)):
        raise _unclear(
            table, "reference", "names the references", [*filter(table.holds_images, free)]
        )
    if "score" not in places:
        numeric = [at for at in free if table.holds_numbers(at) and not table.counts_rows(at)]
        if not numeric:
            raise ValueError(f"{table.path}: has no column of numbers. Add the ratings.")
        if len(numeric) > 1:
            raise _unclear(table, "score", "is the score", numeric)
        places["score"] = numeric[0]


def _unclear(table: Table, role: str, what: str, candidates: Sequence[int]) -> ValueError:
    shown = (f"{table.title(at)} ({', '.join(table.sample(at)[:2])}, …)" for at in candidates[:12])
    cause, value = (":", "HEADING") if table.headed else (" has no header, so", "NUMBER")
    return ValueError(
        f"{table.path}{cause} it is unclear which column {what}: {'; '.join(shown)}. Add --column "
        f"{role}={value}."
    )
