"""Writing that either finishes or leaves the earlier file as it was."""

import os
import shutil
import tempfile
import uuid
from pathlib import Path

PathLike = str | os.PathLike


def write_atomically(path: PathLike, content: bytes | str) -> None:
    data = content.encode("utf-8", "surrogateescape") if isinstance(content, str) else content
    target = Path(path)
    if target.exists() and not target.is_file():  # A pipe or a device must not be replaced.
        target.write_bytes(data)
        return
    target = target.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise OSError(f"Cannot write {path}: {error.strerror}. Nothing was changed.") from error
    finally:
        draft.unlink(missing_ok=True)


def require_writable(path: PathLike) -> Path:
    """Fail now, not after the work, if the file ``path`` cannot be written."""
    path = Path(path)
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Give the output a file name.")
    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")
    if path.is_file() or not path.exists():
        _try_writing(path.parent)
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
    return path


def _try_writing(folder: Path) -> None:
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(f"Cannot write in {folder}: {error.strerror}. Choose another.") from error
