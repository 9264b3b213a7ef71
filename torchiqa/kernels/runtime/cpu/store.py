"""Machine code on disk: one file for each key, in the folder ``compiled`` of the user's cache.

A file is a checksum of its name and the code, and then the code. It appears whole or not at all,
so processes need no locks. Whatever goes wrong here only means that the code is compiled again.
"""

import hashlib
import os
import sys
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from torchiqa.core.folders import cache_folder

MOST_FILES = 2000
"""Beyond this many, the quarter that has gone unused for longest is deleted."""

_CHECKSUM_BYTES = 32


def digest(sources: Iterable[Path]) -> str | None:
    """Of the files' contents. It is ``None`` without any to read, as in a frozen application."""
    try:
        parts = [hashlib.sha256(path.read_bytes()).digest() for path in sources]
    except OSError:
        return None
    return hashlib.sha256(b"".join(parts)).hexdigest() if parts else None


def read(key: tuple) -> bytes | None:
    """The code that was written under a key with the same ``repr``, if it is intact."""
    try:
        path = _path(key)
        content = path.read_bytes()
    except OSError:
        return None
    code = content[_CHECKSUM_BYTES:]
    if content[:_CHECKSUM_BYTES] != _checksum(path, code):
        return None
    with suppress(OSError):
        os.utime(path)  # It marks the file as used.
    return code


def write(key: tuple, code: bytes) -> None:
    with suppress(OSError):
        path = _path(key)
        draft = path.with_name(f"{uuid.uuid4().hex}.tmp")
        try:
            draft.write_bytes(_checksum(path, code) + code)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        _trim(path.parent)


def prospect() -> str:
    """For a notice: whether what is now compiled can be kept, and if not, why."""
    try:
        _path(())
    except OSError as error:
        return f"which cannot be kept ({str(error).rstrip('.')})"
    return "which are kept for later runs"


def _path(key: tuple) -> Path:
    folder = cache_folder("compiled")
    if sys.platform != "win32":
        status = folder.stat()
        if status.st_uid != os.geteuid() or status.st_mode & 0o022:
            raise PermissionError(f"Other users could put code in {folder}.")
    return folder / f"{hashlib.sha256(repr(key).encode()).hexdigest()}.code"


def _checksum(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


def _trim(folder: Path) -> None:
    """Drafts count too, since a process that is killed leaves its own behind."""
    names = [name for name in os.listdir(folder) if name.endswith((".code", ".tmp"))]
    if len(names) > MOST_FILES:
        by_use = sorted((folder / name for name in names), key=lambda path: path.stat().st_mtime)
        for path in by_use[: -(MOST_FILES * 3 // 4)]:
            path.unlink(missing_ok=True)
