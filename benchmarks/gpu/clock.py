"""A row's time limit. When it runs out, the process says where it was, and ends.

Python's fault handler keeps the time, so a row that hangs in C or on the card is ended too.
"""

import contextlib
import faulthandler
import time

EXPIRED = "Timeout ("
"""How the fault handler's last words start."""

_deadline = None


def _set(seconds):
    global _deadline
    faulthandler.cancel_dump_traceback_later()
    _deadline = None if seconds is None else time.monotonic() + seconds
    if seconds is not None:
        faulthandler.dump_traceback_later(max(seconds, 1e-3), exit=True)


@contextlib.contextmanager
def limited(seconds):
    _set(seconds)
    try:
        yield
    finally:
        _set(None)


@contextlib.contextmanager
def stopped():
    """For the emulator's work, which a card would do at once."""
    left = None if _deadline is None else _deadline - time.monotonic()
    _set(None)
    try:
        yield
    finally:
        _set(left)
