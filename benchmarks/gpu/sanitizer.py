"""The stage that runs one small case of each kernel under compute-sanitizer's memcheck.

Run as a program, this is what the sanitizer watches.
"""

import argparse
import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from functools import partial

from benchmarks.gpu import results
from benchmarks.gpu.rows import Row, Skip
from tests import kernel_cases as cases

_SHAPES = (1, 3, 24, 132), (1, 3, 21, 35)
_FOUND_ERRORS = 9


def memcheck(name, plan):
    tool = shutil.which("compute-sanitizer", path=f"{os.environ['PATH']}:/usr/local/cuda/bin")
    if not tool:
        raise Skip("compute-sanitizer, which comes with the CUDA toolkit, is not installed")
    watched = [sys.executable, "-m", __name__, name]
    watched += ["--rehearse"] if plan.rehearsal else []
    watched += ["--plant-faults"] if plan.planted else []
    with tempfile.NamedTemporaryFile("r") as log:
        flags = ["--tool=memcheck", f"--error-exitcode={_FOUND_ERRORS}", f"--log-file={log.name}"]
        # Inside a block of torch's allocator, an access out of bounds would not be seen.
        environment = os.environ | {"PYTORCH_NO_CUDA_MEMORY_CACHING": "1"}
        done = subprocess.run(
            [tool, *flags, *watched], env=environment, capture_output=True, text=True
        )
        found = log.read()
    if "Device not supported" in found:
        raise Skip("compute-sanitizer does not support this device")
    assert done.returncode == 0, found[:2000] + (done.stdout + done.stderr)[-1000:]


def sanitizer(plan):
    names = [f"{case}, {layout}" for case in cases.FAMILIES for layout in ("contiguous", "strided")]
    names += ["formula, summed=True", "windows, reflect", "calls together", "small spectra"]
    for name in (*names, "selection"):
        yield Row(name, partial(memcheck, name, plan))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name")
    parser.add_argument("--rehearse", action="store_true")
    parser.add_argument("--plant-faults", action="store_true")
    options, fault = parser.parse_args(), contextlib.nullcontext()
    if options.rehearse:
        from benchmarks.gpu import rehearsal

        card = rehearsal.Card()
        fault = card.running(rehearsal.one_program_too_many) if options.plant_faults else fault
    warnings.filterwarnings("error", ".*portable path")
    found = results.comparisons("cpu" if options.rehearse else "cuda", *_SHAPES)
    with fault:
        {row.name: row.work for row in found}[options.name]()


if __name__ == "__main__":
    main()
