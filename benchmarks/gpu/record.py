"""The results file of ``make gpu-check``.

Format 2 is JSON with these keys:

- ``format``, ``date`` and ``rehearsal``.
- ``machine``: the card and the versions.
- ``run``: a digest of the machine and the code. Only a run with the same one goes on in this file.
- ``stages``: for each stage a list of rows. A row has a ``name``, a ``status`` (passed, failed,
  skipped or waiting), and ``figures`` or a ``reason``.

Format 1 has no ``run``. Its machine is the figures of the row ``versions``, in the stage ``build``.
"""

import datetime
import hashlib
import itertools
import json
import platform
from pathlib import Path

from torchiqa.io.atomic import write_atomically

FORMAT = 2
STAGES = (
    *("headline", "jobs", "kernels", "build", "speed", "metrics", "graphs", "launches"),
    "sanitizer",
)
"""The most valuable first."""
OURS, UNMERGED = "torchiqa", "torchiqa with no launch merged"
"""Who was timed, where it is no peer."""
_ROOT = Path(__file__).parents[2]


def read(path):
    report = json.loads(path.read_bytes())
    if not isinstance(report, dict) or report.get("format") not in (1, FORMAT):
        raise ValueError(f"{path} is not a results file that this version knows.")
    if report["format"] == 1:
        found = {row["name"]: row for row in report["stages"].get("build", [])}
        report["machine"] = found.get("versions", {}).get("figures")
    return report


def _digest(machine, *modes):
    digest = hashlib.sha256(repr((platform.node(), machine, modes)).encode())
    for pattern in ("torchiqa/**/*.py", "benchmarks/**/*.py", "tests/kernel_cases.py"):
        for path in sorted(_ROOT.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:32]


class Record:
    """A run's results. A file of another run is kept, and ``set_aside`` is its new name."""

    def __init__(self, path, machine, rehearsal, planted, again):
        self.path, self.set_aside, run = path, None, _digest(machine, rehearsal, planted)
        try:
            self.report = read(path)
        except (FileNotFoundError, ValueError):
            self.report = {}
        if again or self.report.get("run") != run:
            if path.is_file():
                names = (path.with_stem(f"{path.stem}.{k}") for k in itertools.count(1))
                self.set_aside = path.rename(next(name for name in names if not name.exists()))
            self.report = {"format": FORMAT, "date": str(datetime.date.today())}
            self.report |= {"rehearsal": rehearsal, "machine": machine, "run": run, "stages": {}}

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
