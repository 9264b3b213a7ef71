"""Open a database from a folder or a manifest."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

from torchiqa.core.checks import require_choice
from torchiqa.evaluation.database import Database, Folder
from torchiqa.evaluation.layouts import LAYOUTS, MissingFile
from torchiqa.evaluation.manifest import read_manifest
from torchiqa.io.atomic import PathLike
from torchiqa.io.tables import read_text


def load_database(
    path: PathLike,
    layout: str | None = None,
    *,
    partial: bool = False,
    images: bool = True,
    higher_is_better: bool | None = None,
    transform: Callable | None = None,
    columns: Mapping[str, str] | None = None,
) -> Database:
    """Open a rated database.

    Args:
        path: The folder of a download, or a manifest: a table of images and ratings.
        layout: The database's name, such as ``"tid2013"``, if it is not recognised.
        partial: Keep the ratings whose images are there, and drop the rest.
        images: If false, no image need be there. That is for scores computed elsewhere.
        higher_is_better: Which way a manifest's ratings point.
        transform: A torchvision v2 transform for each pair, for use as a ``Dataset``.
        columns: A manifest's own headings, as in ``{"score": "MOS_zscore"}``.
    """
    path = Path(path)
    layout = require_choice("layout", layout, LAYOUTS) if layout else None
    if not path.exists():
        known = LAYOUTS.get(layout or _named(path) or "")
        offer = (
            f" {known.title}'s owners offer it at {known.source}." if known else " Check the path."
        )
        raise ValueError(f"{path} does not exist.{offer}")
    if path.is_file():
        database = read_manifest(path, columns)
        if path.name == "dmos.csv" and len(database) == LAYOUTS["kadid10k"].ratings:
            database = _read_folder(path.parent, "kadid10k")
        elif higher_is_better is not None:
            database = replace(database, higher_is_better=higher_is_better)
    else:
        database = _read_folder(path, layout, columns)
        if database.higher_is_better is None:
            database = replace(database, higher_is_better=higher_is_better)
    database = replace(database, transform=transform)
    return database.with_images(partial) if images else database


def _named(path: Path) -> str | None:
    name = re.sub(r"\W|_", "", path.absolute().name.lower())
    aliases = {
        "databaserelease2": "live",
        "mict": "toyama",
        "kadid": "kadid10k",
        "ccid": "ccid2014",
        "koniq": "koniq10k",
        **dict.fromkeys(("livemd", "livemulti"), "live_md"),
        **dict.fromkeys(("livec", "clive", "challengedb"), "live_challenge"),
    }
    words = aliases | {key: key for key in LAYOUTS}
    return next((key for word, key in words.items() if name.startswith(word)), None)


def _recognised(folder: Folder) -> str | None:
    found = [name for name, layout in LAYOUTS.items() if folder.file(*layout.marks)]
    if len(found) > 1:
        raise ValueError(
            f"{folder.root} holds several databases ({', '.join(found)}). Give each one's folder."
        )
    if found == ["tid2013"]:  # The two differ only in their number of ratings.
        listing = folder.file("mos_with_names.txt")
        return "tid2008" if listing and len(read_text(listing).split()) == 2 * 1700 else "tid2013"
    return found[0] if found else None


def _read_folder(
    path: Path, name: str | None, columns: Mapping[str, str] | None = None
) -> Database:
    folder = Folder(path)
    manifest = None if name else folder.file("manifest.csv", "manifest.xls*")
    name = name or _recognised(folder)
    if name is None and manifest:
        return read_manifest(manifest, columns)
    if (name := name or _named(path)) is None:
        raise ValueError(
            f"{path} is not a database that is known ({', '.join(LAYOUTS)}). Name its --layout, or "
            "give a CSV with the columns distorted, reference and score."
        )
    layout = LAYOUTS[name]
    try:
        entries = layout.read(folder)
        if layout.ratings not in (0, len(entries)):
            raise MissingFile(
                f"a whole list of scores ({len(entries)} are there, not {layout.ratings})"
            )
    except MissingFile as error:
        if manifest:  # A study of the user's own, on some of that database's images.
            return read_manifest(manifest, columns)
        raise ValueError(
            f"{layout.title} in {path} lacks {error}. Its owners offer it at {layout.source}."
        ) from None
    entries = [e._replace(votes=layout.votes) if math.isnan(e.votes) else e for e in entries]
    notes = [f"{layout.title} has a layout of its own, so --column is not used."] * bool(columns)
    return layout.kind(layout.title, entries, layout.higher_is_better, layout.source, notes)
