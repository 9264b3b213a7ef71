"""Finished rows, kept beside the output until it is whole, so that a killed run can resume.

Format 2: a folder ``<output>.partial`` of JSON Lines files, one per process. Each line holds
``version``, ``key`` (both paths, with their sizes and modification times), ``scores``, and
``marks``: what each score depends on beside the files. Format 1 has no marks. The key of a video's
frame is one mark for everything, and its number.
"""

import json
import shutil
import uuid
from collections.abc import Collection
from pathlib import Path

from torchiqa.scoring.rows import Item, Row

VERSION = 2


def item_key(item: Item) -> str:
    """Changes when either file does."""
    parts: list[object] = []
    for path in item:
        status = path.stat() if path is not None and path.exists() else None
        parts += [str(path), status and status.st_size, status and status.st_mtime_ns]
    return json.dumps(parts)


class Journal:
    def __init__(self, output: Path) -> None:
        self.folder = output.with_name(output.name + ".partial")
        self.path = self.folder / f"{uuid.uuid4().hex}.jsonl"

    def read(
        self, marks: dict[str, str | None] | None = None, unmarked: Collection[str] = ()
    ) -> dict[str, dict[str, float]]:
        """Scores by key. With ``marks``, only those that were made under the same ones.

        Of format 1, only the specs in ``unmarked`` are then kept.
        """
        done: dict[str, dict[str, float]] = {}
        for path in sorted(self.folder.glob("*.jsonl")):
            for line in path.read_bytes().splitlines():
                try:
                    entry = json.loads(line)
                except ValueError:  # The line that a kill cut short.
                    continue
                if entry.get("version") not in (1, VERSION):
                    continue
                for spec, score in entry["scores"].items():
                    if "marks" not in entry:
                        usable = marks is None or spec in unmarked
                    else:
                        mark = entry["marks"].get(spec)
                        usable = marks is None or bool(mark and mark == marks.get(spec))
                    if usable:
                        done.setdefault(entry["key"], {})[spec] = score
        return done

    def add(self, row: Row, marks: dict[str, str | None] | None = None) -> None:
        self.write(item_key(row.item), row.scores, marks)

    def write(self, key: str, scores: dict[str, float], marks: dict | None = None) -> None:
        entry = {"version": VERSION, "key": key, "scores": scores, "marks": marks or {}}
        try:
            self.folder.mkdir(exist_ok=True)
            with self.path.open("a") as file:
                file.write(json.dumps(entry) + "\n")
        except OSError as error:
            raise OSError(
                f"Cannot write in {self.folder}: {error.strerror}. Make room, then add --resume."
            ) from error

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
