"""Named arrays with a description, in one file that opens without running code.

The file is a NumPy ``.npz``. Its entry ``header`` is JSON text with ``format`` and ``version``.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchiqa.io.atomic import PathLike, write_atomically
from torchiqa.io.documents import parse_json

MOST_BYTES = 2**32
_DAMAGE = (ValueError, TypeError, EOFError, OSError, zipfile.BadZipFile, zlib.error)


def save_arrays(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    buffer, text = io.BytesIO(), json.dumps({"format": kind, "version": version, **header})
    entries: dict[str, Any] = {name: np.asarray(array) for name, array in arrays.items()}
    np.savez_compressed(buffer, header=np.array(text), **entries)
    write_atomically(path, buffer.getvalue())


def load_arrays(path: PathLike, kind: str, version: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays of a file of this ``kind``, written in ``version`` or before."""
    content = io.BytesIO(Path(path).read_bytes())
    damaged = ValueError(f"{path} is damaged, or is not a {kind} file. Save it again.")
    try:
        with np.load(content, allow_pickle=False) as file:
            size = sum(entry.file_size for entry in file.zip.infolist())
            arrays = dict(file) if size <= MOST_BYTES else None
    except (*_DAMAGE, MemoryError, AttributeError) as error:
        raise damaged from error
    if arrays is None:
        raise ValueError(f"{path} unpacks to over {MOST_BYTES >> 30} GB, which is the limit.")
    header = parse_json(str(arrays.pop("header", "null")), path)
    if not isinstance(header, dict) or not isinstance(header.get("version"), int):
        raise damaged
    found = header.get("format"), header["version"]
    if found[0] != kind:
        raise ValueError(f"{path} is a {found[0]} file, but a {kind} file is needed.")
    if found[1] > version:
        raise ValueError(
            f"{path} has format {found[1]}, from a newer torchiqa. Upgrade to read it."
        )
    return header, arrays
