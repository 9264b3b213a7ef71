"""The results file of ``make gpu-check``.

Format 2 is JSON with these keys:

- ``format`` and ``date``; ``rehearsal`` and ``planted``, which say how it was run.
- ``machine``: the card and the versions.
- ``host`` and ``code``: digests of the machine's name and of the sources.
- ``stages``: for each stage a list of rows. A row has a ``name``, a ``status`` (passed, failed,
  skipped or waiting), and ``figures`` or a ``reason``.

A run goes on in a file only if all of those but the date are its own.

Format 1 has neither digest. Its machine is in the row ``versions`` of the stage ``build``.
"""

import contextlib
import datetime
import fcntl
import hashlib
import itertools
import json
import platform
from pathlib import Path

from torchiqa.io.atomic import output_folder, require_writable, write_atomically

FORMAT = 2
STAGES = (
    *("headline", "jobs", "kernels", "build", "speed", "metrics", "graphs", "launches"),
    "sanitizer",
)
"""The most valuable first."""
OURS, UNMERGED = "torchiqa", "torchiqa with no launch merged"
"""Who was timed, where it is no peer."""
_CHANGES = {
    "format": "the file is of an older format",
    **dict.fromkeys(("rehearsal", "planted"), "this is another kind of run"),
    **dict.fromkeys(("machine", "host"), "the machine or its packages have changed"),
    "code": "the code has changed",
}
_ROOT = Path(__file__).parents[2]


def read(path):
    try:
        report = json.loads(path.read_bytes())
    except ValueError:
        report = None
    if not isinstance(report, dict) or "stages" not in report or report.get("format") not in (1, 2):
        raise ValueError(f"{path} is not a results file that this version knows.")
    if report["format"] == 1:
        found = {row["name"]: row for row in report["stages"].get("build", [])}
        report["machine"] = found.get("versions", {}).get("figures")
    return report


@contextlib.contextmanager
def claimed(path):
    """Make sure that ``path`` holds nothing but results, and that no other run is writing it."""
    output_folder(path.parent)
    require_writable(path)
    if path.is_file() and path.stat().st_size:
        read(path)
    with path.with_name(f".{path.name}.lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(f"Another run is writing {path}. Wait for it, or stop it.") from None
        yield


def _digest(parts):
    return hashlib.sha256(b"".join(parts)).hexdigest()[:32]


def _sources():
    patterns = "torchiqa/**/*.py", "benchmarks/**/*.py", "tests/kernel_cases.py"
    return (path.read_bytes() for pattern in patterns for path in sorted(_ROOT.glob(pattern)))


class Record:
    """A run's results. If the file was another run's, ``notice`` says why, and where it now is."""

    def __init__(self, path, machine, rehearsal, planted, again):
        run = {"format": FORMAT, "rehearsal": rehearsal, "planted": planted, "machine": machine}
        run |= {"host": _digest([platform.node().encode()]), "code": _digest(_sources())}
        self.path, self.notice = path, None
        self.report = read(path) if path.is_file() and path.stat().st_size else None
        if self.report:
            changes = [_CHANGES[key] for key in run if self.report.get(key) != run[key]]
            if changes or again:
                names = (path.with_stem(f"{path.stem}.{k}") for k in itertools.count(1))
                kept = path.rename(next(name for name in names if not name.exists()))
                reason = f", since {changes[0]}" if changes else ""
                self.notice = f"Starting over{reason}. The earlier results are now in {kept}."
                self.report = None
        self.report = self.report or run | {"date": str(datetime.date.today()), "stages": {}}

    def entry(self, row):
        """That of a new row is added, as waiting."""
        entries = self.report["stages"].setdefault(row.stage, [])
        if not any(entry["name"] == row.name for entry in entries):
            entries.append({"name": row.name, "status": "waiting"})
        return next(entry for entry in entries if entry["name"] == row.name)

    def note(self, row, outcome):
        entry = self.entry(row)
        entry.clear()
        entry.update(name=row.name, **outcome)
        self.save()

    def save(self):
        write_atomically(self.path, json.dumps(self.report, indent=1, ensure_ascii=False) + "\n")
