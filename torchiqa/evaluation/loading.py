"""Open a database from a folder or a manifest."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

from torchiqa.core.checks import require_choice
from torchiqa.evaluation.database import Database, Folder
from torchiqa.evaluation.download import Download
from torchiqa.evaluation.layouts import LAYOUTS, MissingFile
from torchiqa.evaluation.manifest import Manifest, read_manifest
from torchiqa.evaluation.readers.files import names_and_scores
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
    image_folder: PathLike | None = None,
    reference_folder: PathLike | None = None,
) -> Database:
    """Open a rated database.

    Args:
        path: The folder of a download, or a manifest: a table of images and ratings.
        layout: The database's name, such as ``"tid2013"``, if it is not recognised.
        partial: Keep the ratings whose images are there, and drop the rest.
        images: If false, no image need be there. That is for scores computed elsewhere.
        higher_is_better: Which way a manifest's ratings point.
        transform: A torchvision v2 transform for each pair, for use as a ``Dataset``.
        columns: A manifest's own headings, as in ``{"score": "MOS_zscore"}``, or its columns'
            places from 1, as in ``{"score": "3"}``.
        image_folder: Where the images are, if not with the ratings. Its subfolders are searched.
        reference_folder: Where the references are, if not with the images.
    """
    path = Path(path)
    layout = require_choice("layout", layout, LAYOUTS) if layout else None
    if not path.exists():
        known = LAYOUTS.get(layout or _named(path) or "")
        offer = (
            f" {known.title}'s owners offer it at {known.source}." if known else " Check the path."
        )
        raise ValueError(f"{path} does not exist.{offer}")
    folders = [None if given is None else Path(given) for given in (image_folder, reference_folder)]
    if absent := next((folder for folder in folders if folder and not folder.is_dir()), None):
        raise ValueError(f"{absent} is not a folder. Check the path.")
    columns = {role: str(heading) for role, heading in (columns or {}).items()}

    def read_listed(manifest: Path) -> Database:
        return read_manifest(manifest, columns, higher_is_better, *folders)

    if path.is_dir() or _is_kadid(path):
        download = Download(path if path.is_dir() else path.parent, *folders)
        database = _read_folder(download, layout if path.is_dir() else "kadid10k", read_listed)
        if columns and not isinstance(database, Manifest):
            database.notes.append(f"{database.name} has its own layout, so --column is not used.")
    else:
        database = read_listed(path)
    database = replace(database, transform=transform)
    return database.with_images(partial) if images else database


def _is_kadid(path: Path) -> bool:
    """Whether it is that database's own table, whole."""
    if path.name != "dmos.csv":
        return False
    text = read_text(path)
    names = re.findall(r"I\d\d_\d\d_\d\d\.png", text)
    return "dist_img" in text and len(names) == LAYOUTS["kadid10k"].ratings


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
        return "tid2008" if listing and len(names_and_scores(listing)) == 1700 else "tid2013"
    if found == ["bapps"] and not any(path.parent.name == "judge" for path in folder.files):
        return "bapps_jnd"
    return found[0] if found else None


def _read_folder(
    folder: Download, name: str | None, read_listed: Callable[[Path], Database]
) -> Database:
    path = folder.root
    manifest = None if name else folder.file("manifest.csv", "manifest.xls*")
    name = name or _recognised(folder)
    if name is None and manifest:
        return read_listed(manifest)
    if (name := name or _named(path)) is None:
        raise ValueError(
            f"{path} is not a database that is known ({', '.join(LAYOUTS)}). Name its --layout, or "
            "give its table of ratings, and this folder with --images."
        )
    layout = LAYOUTS[name]
    try:
        entries = layout.read(folder)
        part = layout.part(entries)
        if layout.ratings not in (0, len(entries)) and not part:
            raise MissingFile(
                f"a whole list of scores ({len(entries)} are there, not {layout.ratings})"
            )
    except MissingFile as error:
        if manifest:  # A study of the user's own, on some of that database's images.
            return read_listed(manifest)
        raise ValueError(
            f"{layout.title} in {path} lacks {error}. Its owners offer it at {layout.source}."
        ) from None
    entries = [e._replace(votes=layout.votes) if math.isnan(e.votes) else e for e in entries]
    title = f"{layout.title} {part}" if part else layout.title
    return layout.kind(title, entries, layout.higher_is_better, layout.source)
