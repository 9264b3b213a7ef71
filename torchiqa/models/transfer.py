"""One download through pooch, within limits on its whole time and its size."""

import hashlib
import logging
import sys
import threading
from concurrent.futures import Future
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from torchiqa.io.atomic import output_folder

_SILENCE = 20
"""Seconds for which a server may send nothing."""


class Limits(NamedTuple):
    seconds: float
    size: int


class _Capped:
    """A file that takes so many bytes, and hashes them."""

    def __init__(self, file: BinaryIO, most: int) -> None:
        self.flush, self.hash = file.flush, hashlib.sha256()
        self._file, self._most = file, most

    def write(self, chunk: bytes) -> None:
        if self._file.tell() + len(chunk) > self._most:
            raise OSError(f"it is over the limit of {self._most >> 20} MB")
        self._file.write(chunk)
        self.hash.update(chunk)


def _within(seconds: float, work: Any, *arguments: Any) -> None:
    """A server that drips bytes never trips a socket's timeout, so a thread waits for it."""
    done: Future = Future()

    def run() -> None:
        try:
            done.set_result(work(*arguments))
        except Exception as error:
            done.set_exception(error)

    (thread := threading.Thread(target=run, daemon=True)).start()
    thread.join(seconds)
    if not done.done():
        raise OSError(f"it took over the limit of {seconds:g} seconds")
    done.result()


def retrieve(url: str, path: Path, digest: str, limits: Limits) -> None:
    """Put the file at ``path``, or raise ``OSError``. Its SHA-256 must start with ``digest``."""
    import pooch

    def download(url: str, draft: str, _: Any) -> None:
        with open(draft, "wb") as file:  # Closing it also ends a transfer that is overdue.
            capped = _Capped(file, limits.size)
            over_http = pooch.HTTPDownloader(timeout=_SILENCE, chunk_size=2**16)
            _within(limits.seconds, over_http, url, capped, None)
        if not capped.hash.hexdigest().startswith(digest):
            raise OSError("what arrived has the wrong SHA-256")

    print(f"Downloading {url}", file=sys.stderr)
    path.unlink(missing_ok=True)
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel(logging.WARNING)  # It would advise the user to pin a hash.
    try:
        pooch.retrieve(url, None, path.name, output_folder(path.parent), downloader=download)
    finally:
        logger.setLevel(level)
