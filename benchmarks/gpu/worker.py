"""A process that lists the rows, and then runs each one that it is asked for.

Requests come on standard input and answers go to the pipe ``--answers``, a line of JSON each.
"""

import argparse
import contextlib
import json
import platform
import sys
import time
import traceback
import warnings
from importlib import metadata
from pathlib import Path

import torch

import torchiqa
from benchmarks.gpu import clock, graphs, jobs, results, rows, sanitizer, speed
from benchmarks.gpu.record import STAGES
from benchmarks.gpu.rows import Plan, Skip
from torchiqa.kernels.runtime import loading

_STARTING_SECONDS = 120


def headline(plan):
    yield from results.gradients(plan, rows.TRAINING, 60)
    yield from speed.steps(plan)


def all_rows(plan):
    """By stage and name, in the order of the run."""
    stages = headline, jobs.jobs, results.kernels, results.build, speed.speed, results.metrics
    stages += graphs.graphs, speed.launches, sanitizer.sanitizer
    by_name = {stage.__name__: stage for stage in stages}
    return {(stage, row.name): row for stage in STAGES for row in by_name[stage](plan)}


def _machine():
    found = {"card": torch.cuda.get_device_name()}
    found |= {"architecture": "sm_{}{}".format(*torch.cuda.get_device_capability())}
    found |= {"Python": platform.python_version(), "CUDA": torch.version.cuda}
    for name in ("torch", "triton"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found | {"torchiqa": torchiqa.__version__}


class FellBack(AssertionError):
    """The portable path ran in a kernel's place."""


def _without_fallback(work):
    loading._warned.clear()
    loading._failures.clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            figures = work()
        finally:  # A fallback is the likely cause of any other failure.
            notices = [str(w.message) for w in caught if "portable path" in str(w.message)]
            if reasons := [*notices, *loading._failures.values()]:
                raise FellBack(reasons[0])
    return figures


def outcome(work):
    """``spoiled`` asks for a new process: this one may keep a failed kernel or a CUDA error."""
    try:
        return {"status": "passed", "figures": _without_fallback(work)}
    except Skip as reason:
        return {"status": "skipped", "reason": str(reason), "spoiled": bool(reason.__cause__)}
    except ModuleNotFoundError as error:
        return {"status": "skipped", "reason": f"{error.name} is not installed"}
    except BaseException as error:  # The emulator's faults are no ordinary exceptions.
        spoiled = type(error) is not AssertionError
        return {"status": "failed", "reason": traceback.format_exc()[-3000:], "spoiled": spoiled}


def _with_its_fault(row, card):
    from benchmarks.gpu.planted import FAULTS

    try:
        with FAULTS[row.work.func](card):
            _without_fallback(row.work)
    except AssertionError as error:
        return {"found": str(error).strip()[-200:] or type(error).__name__}
    raise AssertionError("it did not find the fault that was planted for it")


def _run(row, plan, card):
    if plan.planted:
        return _with_its_fault(row, card)
    needs_no_result = row.work.func in (speed.ours, speed.profiled, results.first_calls)
    with card.idle() if card and needs_no_result else contextlib.nullcontext():
        return row.work()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--answers", type=int, required=True)
    parser.add_argument("--reference", type=Path, required=True)
    parser.add_argument("--patience", type=float, default=1)
    parser.add_argument("--rehearse", action="store_true")
    parser.add_argument("--plant-faults", action="store_true")
    options, card = parser.parse_args(), None
    plan = Plan(options.rehearse, options.plant_faults, options.reference)
    with open(options.answers, "w", buffering=1) as answers:
        with clock.limited(_STARTING_SECONDS * options.patience):
            if plan.rehearsal:
                from benchmarks.gpu.rehearsal import Card

                card = Card()
            elif not torch.cuda.is_available():
                sys.exit("gpu-check needs an NVIDIA GPU, and torch finds none.")
            known = all_rows(plan)
            listed = [[*key, row.timed, row.of_a_peer] for key, row in known.items()]
            print(json.dumps({"machine": _machine(), "rows": listed}), file=answers)
        for request in sys.stdin:
            row, start = known[tuple(json.loads(request))], time.perf_counter()
            with clock.limited(row.seconds * options.patience):
                found = outcome(lambda row=row: _run(row, plan, card))
                if not found.get("spoiled"):
                    torch.cuda.empty_cache()  # The other workers share the card.
            found["seconds"] = round(time.perf_counter() - start, 2)
            print(json.dumps(found), file=answers)


if __name__ == "__main__":
    main()
