"""Try the CUDA path on this machine's GPU, the most valuable rows first.

It needs torch, Triton, numpy and Pillow. A row that needs anything else is skipped, with the
reason. Each row has its own time limit, and is saved as it finishes. A second run on the same
machine and code does the rows that are left, and then tries those again that did not pass.

The exit status is 1 if a row failed, 2 if nothing could be checked, 3 if rows are left, and
otherwise 0. make turns each but 0 into 2.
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
from benchmarks.gpu.record import STAGES, Record, claimed

_MOST_WORKERS = 8
_QUIET_SECONDS = 20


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
    add("--list", action="store_true", help="print the rows' names, and run none")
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
    texts = [text.casefold() for text in options.only or [""]]
    rows = [row for row in rows if any(text in row.name.casefold() for text in texts)]
    return list(dict.fromkeys(rows))


def _counts(entries):
    counts = collections.Counter(entry["status"] for entry in entries)
    return ", ".join(f"{count} {status}" for status, count in sorted(counts.items()))


def _run_stage(pool, record, rows, deadline):
    start = spoke = time.monotonic()
    told, left = set(), len(rows)
    for _, alike in itertools.groupby(rows, lambda row: row.timed):
        for row, outcome in pool.run(list(alike), deadline):
            record.note(row, outcome)
            left, reason = left - 1, outcome.get("reason", "").strip().rpartition("\n")[2][:200]
            if outcome["status"] == "failed" or (reason and reason not in told):
                print(f"  {outcome['status']}: {row.name}: {reason}", flush=True)
                told.add(reason)
            elif left and time.monotonic() - spoke > _QUIET_SECONDS:
                print(f"  {left} of {len(rows)} rows of {row.stage} are left", flush=True)
                spoke = time.monotonic()
        if time.monotonic() >= deadline:
            break
    seconds = time.monotonic() - start
    print(f"{rows[0].stage}: {_counts(map(record.entry, rows))} ({seconds:.0f} s)", flush=True)


def run(pool, record, rows, deadline):
    """First the rows that have not run, and then those that did not pass before."""
    fresh = [row for row in rows if record.entry(row)["status"] == "waiting"]
    retried = [row for row in rows if record.entry(row)["status"] in ("failed", "skipped")]
    record.save()
    for stage, group in itertools.groupby(fresh + retried, lambda row: row.stage):
        if time.monotonic() < deadline:
            _run_stage(pool, record, list(group), deadline)
            if stage == "headline":
                print(f"\n{tables.headline(record.report)}", flush=True)
    if time.monotonic() >= deadline:
        print("The run's time is up. --minutes gives it more.")


def _interrupt(*_):
    """Only the first signal counts: ``timeout`` and ``make`` each send one."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: None)
    raise KeyboardInterrupt


def _check(options):
    deadline = time.monotonic() + 60 * options.minutes
    for name in ("torch", "triton"):
        if find_spec(name) is None:
            raise ValueError(f"gpu-check needs {name}, which {sys.executable} lacks.")
    with claimed(options.output), Pool(_command(options), options.workers) as pool:
        machine, listed = pool.greeting()
        if not (rows := _chosen(listed, options)):
            raise ValueError("No row of these stages has that in its name. --list shows the names.")
        if options.list:
            print("\n".join(f"{row.stage}: {row.name}" for row in rows))
            return 0
        modes = options.rehearse, options.plant_faults, options.again
        record = Record(options.output, machine, *modes)
        if record.notice:
            print(record.notice, flush=True)
        try:
            run(pool, record, rows, deadline)
        except KeyboardInterrupt:
            print("Stopped.")
    entries = list(map(record.entry, rows))
    statuses = {entry["status"] for entry in entries}
    print(tables.caveat(record.report), end="")
    print(f"Of the chosen rows: {_counts(entries)}. The results are in {options.output}.")
    if "waiting" in statuses:
        print("Run the same command to go on.")
    return 1 if "failed" in statuses else 3 if "waiting" in statuses else 0


def main():
    options = _options()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _interrupt)
    try:
        return _check(options)
    except (ValueError, Ended) as error:
        print(f"{error}\nNothing was checked.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Stopped.")
        return 3


if __name__ == "__main__":
    sys.exit(main())
