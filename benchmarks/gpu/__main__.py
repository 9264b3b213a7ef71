"""Try the CUDA path on this machine's GPU, the most valuable rows first.

It needs torch, Triton, numpy and Pillow. A row that needs anything else is skipped, with the
reason. Each row has its own time limit, and is saved as it finishes. A second run on the same
machine and code does the rows that are left, and then tries those again that did not pass.

The exit status is 1 if a row failed, 3 if rows are left, and otherwise 0.
"""

import argparse
import collections
import itertools
import os
import signal
import sys
import time
from importlib.util import find_spec
from pathlib import Path

from benchmarks.gpu import tables
from benchmarks.gpu.pool import ROOT, Ended, Pool
from benchmarks.gpu.record import STAGES, Record
from torchiqa.io.atomic import output_folder, require_writable

_MOST_WORKERS = 8


def _positive(kind):
    def number(text):
        if not 0 < kind(text) < 1e5:
            raise argparse.ArgumentTypeError(f"give a number above 0 and below 100000, not {text}")
        return kind(text)

    return number


def _options():
    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    add, cores = parser.add_argument, len(os.sched_getaffinity(0))
    add("stages", nargs="*", help=f"default: all of {', '.join(STAGES)}")
    add("-o", "--output", type=Path, default=Path("out/gpu-check.json"))
    add("--only", action="append", metavar="TEXT", help="just the rows with this in their name")
    add("--minutes", type=_positive(float), default=9, help="stop after so long (default: 9)")
    add("--patience", type=_positive(float), default=1, help="multiply the rows' time limits")
    add("--workers", type=_positive(int), default=min(cores, _MOST_WORKERS), help="processes")
    add("--again", action="store_true", help="start over, and keep the old file beside the new")
    add(
        "--reference",
        type=Path,
        default=ROOT.parent / "shared" / "reference",
        help="the folder with tid2013-pairs and the authors' values",
    )
    add("--rehearse", action="store_true", help="use a mock driver and the emulator, not a GPU")
    add("--plant-faults", action="store_true", help="rehearse with a fault for each row to find")
    options = parser.parse_args()
    options.rehearse |= options.plant_faults
    if unknown := set(options.stages) - set(STAGES):
        parser.error(f"there is no stage {unknown.pop()}. Choose from {', '.join(STAGES)}.")
    return options


def _command(options):
    command = [sys.executable, "-m", "benchmarks.gpu.worker", f"--patience={options.patience}"]
    command += [f"--reference={options.reference.resolve()}"]
    command += ["--rehearse"] if options.rehearse else []
    return command + (["--plant-faults"] if options.plant_faults else [])


def _chosen(listed, options):
    rows = [row for stage in options.stages or STAGES for row in listed if row.stage == stage]
    rows = [row for row in rows if any(text in row.name for text in options.only or [""])]
    return list(dict.fromkeys(rows))


def _counts(entries):
    counts = collections.Counter(entry["status"] for entry in entries)
    return ", ".join(f"{count} {status}" for status, count in sorted(counts.items()))


def run(pool, record, rows, deadline):
    """First the rows that have not run, and then those that did not pass before."""
    fresh = [row for row in rows if record.entry(row)["status"] == "waiting"]
    retried = [row for row in rows if record.entry(row)["status"] in ("failed", "skipped")]
    record.save()
    for stage, group in itertools.groupby(fresh + retried, lambda row: row.stage):
        start, part, told = time.monotonic(), list(group), set()
        for _, alike in itertools.groupby(part, lambda row: row.timed):
            if time.monotonic() >= deadline:
                return
            for row, outcome in pool.run(list(alike), deadline):
                record.note(row, outcome)
                reason = outcome.get("reason", "").strip().rpartition("\n")[2][:200]
                if outcome["status"] == "failed":
                    print(f"  failed: {row.name}: {reason}", flush=True)
                elif outcome["status"] == "skipped" and reason not in told:
                    print(f"  skipped: {row.name}: {reason}", flush=True)
                    told.add(reason)
        seconds = time.monotonic() - start
        print(f"{stage}: {_counts(map(record.entry, part))} ({seconds:.0f} s)", flush=True)
        if stage == "headline" and not record.report["rehearsal"]:
            print(tables.speed(record.report), flush=True)


def main():
    options = _options()
    deadline = time.monotonic() + 60 * options.minutes
    for name in ("torch", "triton"):
        if find_spec(name) is None:
            sys.exit(f"gpu-check needs {name}, which {sys.executable} lacks. Nothing was checked.")
    try:
        output_folder(options.output.parent)
        require_writable(options.output)
    except ValueError as error:
        sys.exit(str(error))
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with Pool(_command(options), options.workers) as pool:
        try:
            machine, listed = pool.greeting()
        except Ended as ended:
            sys.exit(f"{str(ended).rpartition(chr(10))[0]} Nothing was checked.")
        if not (rows := _chosen(listed, options)):
            sys.exit("No row of these stages has that in its name. Nothing was checked.")
        modes = options.rehearse, options.plant_faults, options.again
        record = Record(options.output, machine, *modes)
        if record.set_aside:
            print(f"Starting over. The earlier results are now in {record.set_aside}.", flush=True)
        try:
            run(pool, record, rows, deadline)
        except KeyboardInterrupt:
            print("Stopped.")
    entries = list(map(record.entry, rows))
    statuses = {entry["status"] for entry in entries}
    if options.rehearse:
        print("This was a rehearsal, on no GPU.")
    if options.plant_faults:
        print("A row passed if it found the fault that was planted for it.")
    print(f"In all: {_counts(entries)}. The results are in {options.output}.")
    if "waiting" in statuses:
        print("Run the same command to go on.")
    return 1 if "failed" in statuses else 3 if "waiting" in statuses else 0


if __name__ == "__main__":
    sys.exit(main())
