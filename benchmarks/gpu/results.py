"""The stages that build the kernels and check their results."""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import torch

import torchiqa
from benchmarks import timing
from benchmarks.gpu import rows
from benchmarks.gpu.rows import Skip
from benchmarks.offline import NETWORKS, toy_vmaf
from tests import kernel_cases as cases

WAITS = {"svd_q"}
"""Its loss waits for the device, in torch's ``svd``."""
_MOST_WORKERS = 12


def _command(plan, stage, *options):
    rehearse = ["--rehearse"] * plan.rehearsal
    return [sys.executable, "-m", "benchmarks.gpu.worker", stage, os.devnull, *rehearse, *options]


def build(plan):
    def in_parallel():
        """Workers share out the rows of a stage that launches every variant, on tiny images."""
        count = plan.pick(min(os.cpu_count(), _MOST_WORKERS), 1)
        commands = [
            _command(plan, "launch", "--tiny", f"--share={k}/{count}") for k in range(count)
        ]
        run = partial(
            subprocess.run, env=os.environ | {"OMP_NUM_THREADS": "1"}, capture_output=True
        )
        with ThreadPoolExecutor(count) as pool:
            failed = [
                done.stdout + done.stderr for done in pool.map(run, commands) if done.returncode
            ]
        assert not failed, failed[0][-2000:].decode(errors="replace")
        return {"workers": count}

    yield "compile every kernel", in_parallel


def launch(plan):
    """Not a stage of its own: what ``build`` runs to fill Triton's cache."""
    yield from list(kernels(plan))[: plan.pick(None, 1)]
    for name in plan.pick(torchiqa.list_metrics(), ["mse"]):
        yield name, partial(_once, name, plan)


def _once(name, plan):
    score, loss, inputs = offline(name, plan)
    score(*inputs), rows.step(loss, *inputs)


def kernels(plan):
    # Tall and wide enough for several tiles, and for both ways of reading memory.
    aligned, ragged = ((1, 3, 24, 132), (1, 3, 21, 35)) if plan.tiny else cases.SEAMS
    compare = partial(cases.compare, device=plan.device)
    for case in plan.pick(cases.on("cuda"), ["psnr_loss"]):
        yield f"{case}, contiguous", partial(compare, case, aligned, alike=True)
        yield f"{case}, strided", partial(compare, case, ragged, "strided")
    for case in plan.pick(cases.FAMILIES, ["psnr_loss"]):
        yield f"{case}, permuted", partial(compare, case, aligned, "channels_last", alike=True)
        yield f"{case}, float64", partial(compare, case, ragged, dtype=torch.float64, alike=True)
    for summed in plan.pick((False, True), (True,)):
        yield (
            f"formula, summed={summed}",
            partial(cases.compare_formula, ragged, summed, plan.device),
        )
    for padding in plan.pick(("valid", "zeros", "symmetric", "reflect"), ("zeros",)):
        yield f"windows, {padding}", partial(cases.compare_windows, ragged, padding, plan.device)
    yield "calls together", partial(cases.compare_together, ragged, plan.device)
    yield "small spectra", partial(cases.compare_spectrum, 10, plan.device)
    size = 5000 if plan.tiny else 300_001
    yield "selection", partial(cases.compare_selection, size, torch.float32, plan.device)
    yield "masked SSIM", partial(compare, "ssim_mean-0", ragged, weighted=True, alike=True)
    for label, (spec, l1) in plan.headline():
        images = plan.images(180 if plan.tiny else 256, 2)
        yield f"{label}: identity and NaN", partial(cases.check_extremes, spec, *images)
        yield f"{label}: equal repeats", partial(_repeats, rows.loss_of(spec, l1), images, plan)
        for dtype in plan.pick((torch.uint8, torch.float16, torch.bfloat16), (torch.uint8,)):
            yield f"{label}: {dtype}", partial(cases.compare_dtype, spec, dtype, *images)


def _repeats(loss, images, plan):
    first = rows.step(loss, *images)
    for _ in range(1 if plan.tiny else 20):
        assert all(map(torch.equal, rows.step(loss, *images), first))


def offline(name, plan, **options):
    """What gives a metric's scores, its loss and their inputs. With no model at hand, features."""
    if name in NETWORKS:
        raise Skip("its weights are a download")
    if name.startswith("vmaf"):
        options |= {"model": toy_vmaf()}
    metric = score = torchiqa.create(name, **options)
    loss = metric.as_loss()
    if metric.options().get("model", "") is None:
        try:
            (score := torchiqa.create(name, model="builtin", **options)).prepare()
            loss = score.as_loss()
        except ValueError:
            score = metric.features
            loss = loss if metric.needs_reference else lambda x: metric.features(x).sum()
    side = max(metric.least_side(), plan.pick(96, 24))
    inputs = timing.images((1, 3, side + 4, side + 9), plan.device)
    return score, loss, inputs[: 1 + metric.needs_reference]


@contextlib.contextmanager
def _tf32(allowed):
    switches = torch.backends.cuda.matmul, torch.backends.cudnn
    before = [switch.allow_tf32 for switch in switches]
    try:
        for switch in switches:
            switch.allow_tf32 = allowed
        yield
    finally:
        for switch, state in zip(switches, before, strict=True):
            switch.allow_tf32 = state


def _against_the_cpu(name, plan):
    score, loss, inputs = offline(name, plan, backend="portable")
    on_host = [t.cpu() for t in inputs]
    expected = score(*on_host), *rows.step(loss, *on_host)
    (score, loss, _), errors = offline(name, plan), []
    for allowed in (False, True):
        with _tf32(allowed):
            value, first = score(*inputs), rows.step(loss, *inputs)
            torch.cuda.set_sync_debug_mode("default" if name in WAITS else "error")
            try:
                again = rows.step(loss, *inputs)
            finally:
                torch.cuda.set_sync_debug_mode("default")
        errors.append(rows.assert_close((value, *again), expected, (1e-3, 1e-3, 2e-2)))
        if torchiqa.create(name).kind == "full":
            assert torch.equal(again[1], first[1]), "the gradient does not repeat"
    return {"errors of score, loss and gradient": errors[0], "with TF32": errors[1]}


def metrics(plan):
    for name in plan.pick(torchiqa.list_metrics(), ["ssim", "lpips", "svd_q"]):
        yield name, partial(_against_the_cpu, name, plan)


def sanitizer(plan):
    def memcheck():
        tool = shutil.which("compute-sanitizer") or shutil.which(
            "compute-sanitizer", path="/usr/local/cuda/bin"
        )
        if not tool:
            raise Skip("compute-sanitizer, which comes with the CUDA toolkit, is not installed")
        with tempfile.NamedTemporaryFile("r") as log:
            command = [tool, "--tool=memcheck", "--error-exitcode=9", f"--log-file={log.name}"]
            done = subprocess.run(
                [*command, *_command(plan, "few", "--tiny")],
                env=os.environ | {"PYTORCH_NO_CUDA_MEMORY_CACHING": "1"},
                capture_output=True,
                text=True,
            )
            found = log.read()
        if "Device not supported" in found:
            raise Skip("compute-sanitizer does not support this device")
        assert done.returncode == 0, found[:2000] + (done.stdout + done.stderr)[-1000:]

    yield "memcheck", memcheck


def few(plan):
    """Not a stage of its own: one case of each family, which ``sanitizer`` watches."""
    wanted = (*(f"{case}," for case in plan.pick(cases.FAMILIES, ["psnr_loss"])), "formula", "sel")
    return (row for row in kernels(plan) if row[0].startswith(wanted))
