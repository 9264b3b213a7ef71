"""The user's cache folder, which holds scores and compiled code."""

import os
from pathlib import Path


def cache_folder(*inside: str) -> Path:
    """The folder, or one ``inside`` it. What is missing of it is created for this user alone.

    It raises ``OSError`` where that cannot be done.
    """
    try:
        root = os.environ.get("TORCHIQA_CACHE") or Path(
            os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torchiqa"
        )
    except RuntimeError as error:
        raise OSError("there is no home folder, and TORCHIQA_CACHE is not set") from error
    folder = Path(root, *inside)
    for missing in reversed([f for f in (folder, *folder.parents) if not f.is_dir()]):
        missing.mkdir(0o700, exist_ok=True)
    return folder
