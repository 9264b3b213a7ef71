"""Named arrays with a description, in one file that opens without running code.

The file is a NumPy ``.npz``. Its entry ``header`` is JSON text with ``format`` and ``version``.
"""

import io
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchiqa.io.atomic import PathLike, write_atomically


def save_arrays(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    buffer, text = io.BytesIO(), json.dumps({"format": kind, "version": version, **header})
    entries: dict[str, Any] = {name: np.asarray(array) for name, array in arrays.items()}
    np.savez_compressed(buffer, header=np.array(text), **entries)
    write_atomically(path, buffer.getvalue())


def load_arrays(path: PathLike, kind: str, version: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays of a file of this ``kind``, written in ``version`` or before."""
    try:
        with np.load(io.BytesIO(Path(path).read_bytes()), allow_pickle=False) as file:
            arrays = dict(file)
        header = json.loads(str(arrays.pop("header")))
        found = header["format"], header["version"]
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is damaged, or is not a {kind} file. Save it again.") from error
    if found[0] != kind:
        raise ValueError(f"{path} is a {found[0]} file, but a {kind} file is needed.")
    if found[1] > version:
        raise ValueError(
            f"{path} has format {found[1]}, from a newer torchiqa. Upgrade to read it."
        )
    return header, arrays
