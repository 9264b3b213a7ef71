"""Run the rows of one stage, and append each one's outcome to a file as a line of JSON."""

import argparse
import contextlib
import itertools
import json
import platform
import sys
import time
import traceback
import warnings
from importlib import metadata

import torch

from benchmarks.gpu import graphs, jobs, results, speed
from benchmarks.gpu.rows import Plan, Skip
from torchiqa.kernels.runtime import loading

NO_GPU = 4
_PACKAGES = ("torch", "triton", "numpy", "numba", "torchiqa", "fused_ssim", *speed.RIVALS[1:])


def _versions():
    found = {"card": torch.cuda.get_device_name(), "Python": platform.python_version()}
    found |= {"architecture": "sm_{}{}".format(*torch.cuda.get_device_capability())}
    found |= {"CUDA": torch.version.cuda}
    for name in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def build(plan):
    yield "versions", _versions
    yield from results.build(plan)


STAGES = {
    stage.__name__: stage
    for stage in (
        *(build, results.kernels, results.metrics, graphs.graphs, speed.speed, speed.launches),
        *(results.sanitizer, jobs.jobs, results.launch, results.few),
    )
}


def outcome(work):
    """A fallback to the portable path is a failure, whether or not it was announced."""
    loading._warned.clear()
    loading._failures.clear()
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            figures = work()
        notices = [str(w.message) for w in caught if "portable path" in str(w.message)]
        assert not (reasons := [*notices, *loading._failures.values()]), reasons[0]
    except Skip as reason:
        return {"status": "skipped", "reason": str(reason)}
    except ModuleNotFoundError as error:
        return {"status": "skipped", "reason": f"{error.name} is not installed"}
    except Exception:
        return {"status": "failed", "reason": traceback.format_exc()[-3000:]}
    return {"status": "passed", "figures": figures}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stage", choices=STAGES)
    parser.add_argument("log")
    parser.add_argument("--rehearse", action="store_true")
    parser.add_argument("--tiny", action="store_true")
    parser.add_argument("--after", type=int, default=0, help="leave out this many rows")
    parser.add_argument("--share", default="0/1", help="K/N: take every Nth row, from the Kth")
    options = parser.parse_args()
    if not (options.rehearse or torch.cuda.is_available()):
        return NO_GPU
    plan, failed = Plan(options.rehearse, options.tiny or options.rehearse), False
    first, every = map(int, options.share.split("/"))
    with contextlib.ExitStack() as stack:
        log = stack.enter_context(open(options.log, "a", buffering=1))
        if plan.rehearsal:
            from benchmarks.gpu.rehearsal import rehearsing

            stack.enter_context(rehearsing())
        rows = list(
            itertools.islice(STAGES[options.stage](plan), options.after + first, None, every)
        )
        print(json.dumps([name for name, _ in rows]), file=log)
        for name, work in rows:
            start = time.perf_counter()
            row = {"name": name, **outcome(work), "seconds": round(time.perf_counter() - start, 2)}
            print(json.dumps(row), file=log)
            if row["status"] == "failed":
                failed = True
                print(name, row["reason"], flush=True)
            if "CUDA error" in row.get("reason", ""):  # It spoils the process, so another goes on.
                break
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
