"""Try the CUDA path on this machine's GPU, in eight stages and under eight minutes.

It needs torch, Triton, numpy, numba and Pillow. A row that needs anything else is skipped, with
the reason. The results file is rewritten as rows finish, so a run that is cut short keeps them.

It holds ``format``, ``date``, ``rehearsal`` and ``stages``: for each stage a list of rows, with a
``name``, a ``status`` (passed, failed or skipped), and ``figures`` or a ``reason``.
"""

import argparse
import collections
import contextlib
import datetime
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

from torchiqa.io.atomic import require_writable, write_atomically

ROOT = Path(__file__).parents[2]
SECONDS = {
    "build": 60,
    "kernels": 60,
    "metrics": 70,
    "graphs": 60,
    "speed": 90,
    "launches": 30,
    "sanitizer": 45,
    "jobs": 35,
}
"""Each stage's time. What it leaves over goes to the next."""
FORMAT = 1
_NO_GPU = 4


def _read(log):
    """The names of a worker's rows, and the rows that it has finished."""
    lines = [json.loads(line) for line in log.read_text().split("\n")[:-1]]
    return (lines[0], lines[1:]) if lines else (["start"], [])


def _work(command, deadline, progress):
    """Run a worker until it ends or time is up. Gives its status or ``None``, and its output."""
    with tempfile.TemporaryFile("w+", errors="replace") as output:
        worker = subprocess.Popen(command, cwd=ROOT, stdout=output, stderr=output, process_group=0)
        try:
            while worker.poll() is None and time.monotonic() < deadline:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    worker.wait(0.5)
                progress()
            status = worker.returncode
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(worker.pid, signal.SIGKILL)
        output.seek(0)
        return status, output.read()[-2000:]


def run_stage(command, deadline, publish):
    """Call ``publish`` with a stage's rows so far. If a row kills its worker, another goes on."""
    rows = []
    while True:
        with tempfile.NamedTemporaryFile() as file:
            log = Path(file.name)
            status, output = _work(
                [*command, log, f"--after={len(rows)}"],
                deadline,
                lambda log=log, rows=rows: publish(rows + _read(log)[1]),
            )
            names, done = _read(log)
        if status == _NO_GPU:
            sys.exit("gpu-check needs an NVIDIA GPU, and torch finds none. Nothing was checked.")
        rows, left = rows + done, names[len(done) :]
        if status is None:
            rows += [{"name": name, "status": "failed", "reason": "time ran out"} for name in left]
        elif left and not (done and "CUDA error" in done[-1].get("reason", "")):
            reason = f"its process ended with status {status}: {output}"
            rows.append({"name": left.pop(0), "status": "failed", "reason": reason})
        publish(rows)
        if status is None or not left:
            return rows


def _summary(stage, rows, seconds):
    counts = collections.Counter(row["status"] for row in rows)
    lines = [f"{stage}: {', '.join(f'{n} {s}' for s, n in counts.items())} ({seconds:.0f} s)"]
    for row in rows:
        if row["status"] != "passed":
            lines.append(
                f"  {row['status']}: {row['name']}: {row['reason'].splitlines()[-1][:200]}"
            )
    return "\n".join(lines)


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("stages", nargs="*", help=f"default: all of {', '.join(SECONDS)}")
    parser.add_argument("-o", "--output", type=Path, default=Path("out/gpu-check.json"))
    parser.add_argument("--rehearse", action="store_true", help="use the emulator, not a GPU")
    parser.add_argument("--patience", type=float, default=1, help="multiply the time limits")
    options = parser.parse_args()
    if unknown := set(options.stages) - set(SECONDS):
        parser.error(f"there is no stage {unknown.pop()}. Choose from {', '.join(SECONDS)}.")
    for name in ("torch", "triton"):
        if find_spec(name) is None:
            sys.exit(f"gpu-check needs {name}, which {sys.executable} lacks. Nothing was checked.")
    options.output.parent.mkdir(parents=True, exist_ok=True)
    require_writable(options.output)
    report = {"format": FORMAT, "date": str(datetime.date.today()), "rehearsal": options.rehearse}
    report["stages"], deadline = {}, time.monotonic()
    for stage in options.stages or SECONDS:

        def publish(rows, stage=stage):
            if rows != report["stages"].get(stage, []):
                report["stages"][stage] = rows
                write_atomically(options.output, json.dumps(report, indent=1) + "\n")

        start, deadline = time.monotonic(), deadline + SECONDS[stage] * options.patience
        command = [sys.executable, "-m", "benchmarks.gpu.worker", stage]
        rows = run_stage(command + ["--rehearse"] * options.rehearse, deadline, publish)
        print(_summary(stage, rows, time.monotonic() - start), flush=True)
    failed = sum(row["status"] == "failed" for rows in report["stages"].values() for row in rows)
    where = "This was a rehearsal, on no GPU. " * options.rehearse
    print(f"{where}Failed rows: {failed}. The results are in {options.output}.")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
