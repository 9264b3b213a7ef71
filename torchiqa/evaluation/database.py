"""A set of images with human ratings."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import Tensor
from torch.utils.data import Dataset

from torchiqa.evaluation.photographs import Source, number_photographs
from torchiqa.io.folders import find_files, find_images, name_key
from torchiqa.io.images import read_image
from torchiqa.scoring.imported_scores import NameIndex, name_parts
from torchiqa.scoring.rows import Item


class Entry(NamedTuple):
    """One rating.

    Args:
        name: The image, as the database lists it.
        reference_name: Its reference, likewise.
        score: The mean rating.
        type: The kind of distortion.
        deviation: The spread of the votes. If it is their mean's error, ``votes`` is 1.
        distorted: The image's path, or None if it is absent.
        reference: The reference's, likewise.
        level: It grows with the distortion, among the images of one reference and type.
        votes: How many people rated it.
    """

    name: str
    reference_name: str | None
    score: float
    type: str = ""
    deviation: float = math.nan
    distorted: Path | None = None
    reference: Path | None = None
    level: float = math.nan
    votes: float = math.nan

    def source(self) -> Source:
        if self.reference_name or self.reference:
            return Source(self.reference_name or str(self.reference), self.reference, True)
        return Source(self.name, self.distorted, False)

    def missing(self) -> str | None:
        if self.distorted is None:
            return self.name
        return self.reference_name if self.reference is None else None


@dataclass
class Database(Dataset):
    """A torch dataset of (distorted, reference, score), or of (distorted, score).

    Args:
        name: What reports call it.
        entries: An ``Entry`` for each rating.
        higher_is_better: Whether high ratings are good; None for a manifest that does not tell.
        source: The folder or file that it was read from.
        notes: What a report should say of it.
        transform: It gets both images in one call, as torchvision's ``tv_tensors.Image``, so a v2
            transform crops and flips them alike. Only indexing uses it.
    """

    name: str
    entries: list[Entry] = field(repr=False)
    higher_is_better: bool | None
    source: str = ""
    notes: list[str] = field(default_factory=list)
    transform: Callable | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, index: int) -> tuple[Tensor | float, ...]:
        entry = self.entries[index]
        if entry.missing():
            raise ValueError(
                f"{self.name} has no file {entry.missing()}. Load it with partial=True."
            )
        images = [read_image(path) for path in (entry.distorted, entry.reference) if path]
        if self.transform is not None:
            from torchvision import tv_tensors

            changed = self.transform(*map(tv_tensors.Image, images))
            images = list(changed) if len(images) > 1 else [changed]
        return *images, entry.score

    @property
    def scores(self) -> np.ndarray:
        return np.array([entry.score for entry in self.entries])

    @property
    def groups(self) -> np.ndarray:
        """Each entry's photograph as a number, which its copies share. It reads their files."""
        return number_photographs([entry.source() for entry in self.entries])

    def items(self) -> list[Item]:
        return [Item(entry.distorted, entry.reference) for entry in self.entries if entry.distorted]

    def subset(self, kept: Iterable[bool]) -> "Database":
        entries = [entry for entry, keep in zip(self.entries, kept, strict=True) if keep]
        if len(entries) == len(self):
            return self
        note = f"{self.name} is partial: {len(entries)} of its {len(self)} ratings are used."
        return replace(self, entries=entries, notes=[*self.notes, note])

    def with_images(self, partial: bool = False) -> "Database":
        """The entries whose files are here. Unless ``partial``, that must be all.

        Args:
            partial: Leave out the ratings whose images are absent, where otherwise that is an
                error.
        """
        missing = [entry.missing() for entry in self.entries]
        names = list(dict.fromkeys(filter(None, missing)))
        present = missing.count(None)
        if names and not (partial and present):
            raise ValueError(
                f"{self.name} lacks {len(names)} of its images, such as {', '.join(names[:3])}. "
                + (
                    f"Its owners offer it at {self.source}."
                    if self.source
                    else "Check those paths."
                )
                + (
                    f" To use the {present} ratings that have images, add --partial."
                    if present
                    else ""
                )
            )
        return self.subset(name is None for name in missing)


class Choices(Database):
    """Two-alternative data, such as BAPPS: people chose the closer of two images to a reference.

    A trial's two images follow each other. Each one's score is the share of people who chose it.

    Args:
        name: What reports call it.
        entries: An ``Entry`` for each rating.
        higher_is_better: Whether high ratings are good; None for a manifest that does not tell.
        source: The folder or file that it was read from.
        notes: What a report should say of it.
        transform: It gets both images in one call, as torchvision's ``tv_tensors.Image``, so a v2
            transform crops and flips them alike. Only indexing uses it.
    """

    def subset(self, kept: Iterable[bool]) -> "Database":
        return super().subset(self.whole_trials(kept))

    @staticmethod
    def whole_trials(kept: Iterable[bool]) -> np.ndarray:
        return np.fromiter(kept, bool).reshape(-1, 2).all(1).repeat(2)


class Folder:
    """Finds a database's files whatever their letter case, extension or wrapping folder."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.files = find_files(root)
        self._images = find_images(root)
        self._index = NameIndex([path.relative_to(root) for path in self._images])

    def file(self, *patterns: str) -> Path | None:
        """The shallowest file whose lower-case name fits the first pattern that any does."""
        for pattern in patterns:
            if found := [path for path in self.files if Path(name_key(path.name)).match(pattern)]:
                return min(found, key=lambda path: len(path.parts))
        return None

    def image(self, name: str | None, whole: bool = False) -> Path | None:
        """``whole`` asks that the folders in ``name`` match too, where names repeat."""
        found, depth = self._index.matches(name) if name else ([], 0)
        if not found or (whole and depth < len(name_parts(name or ""))):
            return None
        paths = [self._images[index] for index in found]
        return next(
            (p for p in paths if p.suffix.lower() == Path(name or "").suffix.lower()), paths[0]
        )

    def located(self, entries: Iterable[Entry], whole: bool = False) -> list[Entry]:
        return [
            entry._replace(
                distorted=self.image(entry.name, whole),
                reference=self.image(entry.reference_name, whole),
            )
            for entry in entries
        ]
