"""Open a database from a folder or a manifest."""

import re
from collections.abc import Callable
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
) -> Database:
    """A download's folder, or a manifest file. The ``layout`` is recognised if not given.

    ``partial`` keeps the ratings whose images are present. ``images=False`` needs no images, for
    scores computed elsewhere. ``higher_is_better`` says which way a manifest's ratings point.
    ``transform`` is a paired torchvision v2 transform, for use as a ``Dataset``.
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
        database = read_manifest(path)
        if path.name == "dmos.csv" and len(database) == LAYOUTS["kadid10k"].ratings:
            database = _read_folder(path.parent, "kadid10k")
        elif higher_is_better is not None:
            database = replace(database, higher_is_better=higher_is_better)
    else:
        database = _read_folder(path, layout)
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
    }
    return next(
        (key for word, key in ({k: k for k in LAYOUTS} | aliases).items() if name.startswith(word)),
        None,
    )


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


def _read_folder(path: Path, name: str | None) -> Database:
    folder = Folder(path)
    manifest = None if name else folder.file("manifest.csv", "manifest.xls*")
    name = name or _recognised(folder)
    if name is None and manifest:
        return read_manifest(manifest)
    if (name := name or _named(path)) is None:
        raise ValueError(
            f"{path} is not a database that is known ({', '.join(LAYOUTS)}). Name its --layout, or "
            "give a CSV with the columns distorted, reference and score."
        )
    layout = LAYOUTS[name]
    try:
        entries = layout.read(folder)
        if len(entries) != layout.ratings:
            raise MissingFile(
                f"a whole list of scores ({len(entries)} are there, not {layout.ratings})"
            )
    except MissingFile as error:
        if manifest:  # A study of the user's own, on some of that database's images.
            return read_manifest(manifest)
        raise ValueError(
            f"{layout.title} in {path} lacks {error}. Its owners offer it at {layout.source}."
        ) from None
    return Database(layout.title, entries, layout.higher_is_better, layout.source)
