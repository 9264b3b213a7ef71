"""Finding images in folders."""

import os
import unicodedata
from pathlib import Path

IMAGE_SUFFIXES = frozenset(
    f".{kind}"
    for kinds in (
        "png apng bmp dib tif tiff ppm pgm pbm pnm pfm webp",
        "jpg jpeg jpe jfif jp2 j2k gif avif tga",
    )
    for kind in kinds.split()
)
# Photographs in these formats are reported as unreadable, not passed over in silence.
_UNREADABLE = frozenset((".heic", ".heif", ".jxl", ".exr"))


def name_key(name: str) -> str:
    """A name without regard to case, or to how the system composes accents."""
    return unicodedata.normalize("NFC", name).casefold()


def find_files(folder: Path) -> list[Path]:
    """All files below ``folder``, sorted, without hidden ones."""
    found, seen = [], set()
    for parent, folders, files in os.walk(folder, followlinks=True):
        seen.add(os.path.realpath(parent))
        folders[:] = sorted(
            name
            for name in folders
            if name[0] != "." and name not in ("__MACOSX", "@eaDir")
            if os.path.realpath(os.path.join(parent, name)) not in seen
        )
        found += [Path(parent, name) for name in sorted(files) if name[0] != "."]
    return found


def find_images(folder: Path) -> list[Path]:
    suffixes = IMAGE_SUFFIXES | _UNREADABLE
    return [path for path in find_files(folder) if path.suffix.lower() in suffixes]
