"""Finished rows, kept beside the output until it is whole, so that a killed run can resume.

Format 1: a folder ``<output>.partial`` of JSON Lines files, one per process. Each line holds
``version``, ``key`` (both paths, with their sizes and modification times) and ``scores``.
"""

import json
import shutil
import uuid
from pathlib import Path

from torchiqa.scoring.rows import Item, Row

VERSION = 1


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

    def read(self) -> dict[str, dict[str, float]]:
        done: dict[str, dict[str, float]] = {}
        for path in sorted(self.folder.glob("*.jsonl")):
            for line in path.read_bytes().splitlines():
                try:
                    entry = json.loads(line)
                except ValueError:  # The line that a kill cut short.
                    continue
                if entry.get("version") == VERSION:
                    done.setdefault(entry["key"], {}).update(entry["scores"])
        return done

    def add(self, row: Row) -> None:
        entry = {"version": VERSION, "key": item_key(row.item), "scores": row.scores}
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
