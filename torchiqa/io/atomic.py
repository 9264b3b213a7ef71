"""Writing that either finishes or leaves the earlier file as it was."""

import os
import shutil
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike
_DRAFTS = f".{'[0-9a-f]' * 32}.tmp"


def write_atomically(path: PathLike, content: bytes | str) -> None:
    data = content.encode("utf-8", "surrogateescape") if isinstance(content, str) else content
    target = Path(path)
    if target.exists() and not target.is_file():  # A pipe or a device must not be replaced.
        target.write_bytes(data)
        return
    target = target.resolve()
    try:
        with _draft(target.parent) as (draft, file):
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            if sys.platform == "win32":  # It moves no open file.
                file.close()
            draft.replace(target)
    except OSError as error:
        raise OSError(f"Cannot write {path}: {error.strerror}. Nothing was changed.") from error


@contextmanager
def _draft(folder: Path) -> Iterator[tuple[Path, BinaryIO]]:
    """A new hidden file. It is locked, which tells it from one that a killed run left."""
    draft = folder / f".{uuid.uuid4().hex}.tmp"
    file = draft.open("xb")
    try:
        with file:
            with suppress(OSError):  # Some file systems have no locks.
                _lock(file)
            yield draft, file
    finally:
        draft.unlink(missing_ok=True)


def _lock(file: BinaryIO) -> None:
    if sys.platform != "win32":  # There, an open file cannot be removed in any case.
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove_dead_drafts(folder: Path, depth: int) -> None:
    for draft in (d for k in range(depth + 1) for d in folder.glob("*/" * k + _DRAFTS)):
        with suppress(OSError):
            status = draft.stat()
            if status.st_size or time.time() - status.st_mtime > 1:  # Or its lock is yet to come.
                with draft.open("r+b") as file:
                    _lock(file)
                draft.unlink()


def require_writable(path: PathLike) -> Path:
    """Fail now, not after the work, if the file ``path`` cannot be written."""
    path = Path(path)
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Give the output a file name.")
    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")
    if path.is_file() or not path.exists():
        _try_writing(path.parent)
        _remove_dead_drafts(path.resolve().parent, 0)
    return path


def output_folder(path: PathLike) -> Path:
    """Create the folder ``path``, and fail now if it cannot be written to."""
    path = Path(path)
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(
            f"Cannot use {path} as a folder: {error.strerror}. Choose another."
        ) from error
    _try_writing(path)
    _remove_dead_drafts(path, 2)
    return path


def _try_writing(folder: Path) -> None:
    """Not by ``tempfile``, which retries almost for ever on Windows."""
    try:
        with _draft(folder):
            pass
    except OSError as error:
        raise ValueError(f"Cannot write in {folder}: {error.strerror}. Choose another.") from error
