"""A database's own folder, whose images may have been moved elsewhere."""

import filecmp
from collections.abc import Iterable
from pathlib import Path

from torchiqa.evaluation.database import Entry, Folder


class Download(Folder):
    """The ratings are below ``root``. So are the images, unless other folders are given."""

    def __init__(self, root: Path, images: Path | None = None, references: Path | None = None):
        super().__init__(root)
        self._distorted = Download(images) if images else self
        self._references = [Download(references)] if references else [self._distorted, self]

    def distorted(self, name: str, whole: bool = False) -> Path | None:
        return self._distorted._only(name, whole, "--images")

    def reference(self, name: str | None, whole: bool = False) -> Path | None:
        paths = (folder._only(name, whole, "--references") for folder in self._references)
        return next(filter(None, paths), None)

    def located(self, entries: Iterable[Entry], whole: bool = False) -> list[Entry]:
        """``whole`` asks that the folders in the distorted images' names match too."""
        entries = list(entries)
        references = {name: self.reference(name) for name in {e.reference_name for e in entries}}
        return [
            e._replace(
                distorted=self.distorted(e.name, whole), reference=references[e.reference_name]
            )
            for e in entries
        ]

    def _only(self, name: str | None, whole: bool, flag: str) -> Path | None:
        if not name or (path := self.image(name, whole)) is None:
            return None
        for index in self._index.matches(name)[0]:
            other = self._images[index]
            rival = other.parent != path.parent and other.suffix == path.suffix
            if rival and not filecmp.cmp(path, other, shallow=False):
                raise ValueError(
                    f"{name} fits both {path} and {other}, which differ. Give the right folder "
                    f"with {flag}."
                )
        return path
