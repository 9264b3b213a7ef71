"""The stage that tries CUDA graphs, compilation, streams and autocast."""

from functools import partial

import torch

import torchiqa
from benchmarks.gpu import results, rows
from benchmarks.gpu.rows import HEADLINE, Row
from torchiqa.core import cache
from torchiqa.kernels.runtime import loading, plans

_CLOSE = (1e-5, 1e-4)
_DELAY = 2 * 10**9
"""Cycles for which a stream sleeps: about a second."""


def _forget_constants():
    """Also those that the graphs of earlier rows have read. None of them is replayed again."""
    cache._entries.clear()
    cache._captured.clear()


def compiled_cold(spec, plan):
    loss, (x, y) = torchiqa.loss(spec), plan.images()
    _forget_constants()
    loading.LOADED.clear()
    plans.PLANS.clear()
    torch.compiler.reset()
    compiled = torch.compile(loss, mode="reduce-overhead", fullgraph=True)
    for k in range(4):  # A warm-up, the recording, and two replays.
        torch.compiler.cudagraph_mark_step_begin()
        given = x.lerp(y, k / 5)
        found = [t.clone() for t in rows.step(compiled, given, y)]
        rows.assert_close(found, rows.step(loss, given, y), _CLOSE)


def compiles_to_its_kernel(spec, plan):
    code = []

    def backend(graph, inputs):
        code.append(graph.code)
        return graph

    torch.compiler.reset()
    torch.compile(torchiqa.loss(spec), backend=backend, fullgraph=True)(*plan.images())
    assert "ops.torchiqa" in code[0]


def _capture_and_replay(loss, x, y, between=lambda: None):
    rows.step(loss, x, y)
    given, graph = x.clone(), torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        found = rows.step(loss, given, y)
    held = between()  # noqa: F841
    given.lerp_(y, 0.5)
    graph.replay()
    rows.assert_close(found, rows.step(loss, given, y), _CLOSE)


def captured_recipe(spec, plan):
    _capture_and_replay(torchiqa.loss(spec), *plan.images())


def captured_metric(name, plan):
    _, loss, inputs = results.offline(name, plan)
    _capture_and_replay(loss, *inputs)


def replayed_after_new_constants(name, plan):
    """A graph holds the addresses of its constants, which the cache must then never free."""
    _, loss, (x, y) = results.offline(name, plan)

    def crowd_the_cache():
        assert cache._entries or cache._captured, "it reads no constant, so this shows nothing"
        for k in range(cache.MAX_ENTRIES + 1):
            cache.constant((float(k),) * 64, x.dtype, x.device)
        sizes = [2**k for k in range(4, 20) for _ in range(8)]  # These overwrite what was freed.
        return [torch.full((size,), torch.nan, device=x.device) for size in sizes]

    _forget_constants()
    _capture_and_replay(loss, x, y, crowd_the_cache)


def on_a_side_stream(spec, plan):
    """The image arrives after a delay, so a launch on any other stream would come too soon."""
    loss, (x, y), stream = torchiqa.loss(spec), plan.images(), torch.cuda.Stream()
    expected, given = rows.step(loss, x, y), torch.zeros_like(x)
    torch.cuda.synchronize()
    with torch.cuda.stream(stream):
        rows.step(loss, given, y)  # A stream's first allocations may wait for the device.
        torch.cuda._sleep(_DELAY)
        found = rows.step(loss, given.copy_(x), y)
    assert not stream.query(), "the step waited for the device"
    torch.cuda.synchronize()
    rows.assert_close(found, expected, _CLOSE)


def constant_of_another_stream(plan):
    """One stream fills a new constant after a delay, and another asks for it at once."""
    memory, found = torch.zeros(2, 1024, device=plan.device), []

    @cache.cached
    def bank():
        torch.cuda._sleep(_DELAY)
        return memory[0].fill_(1)

    for _ in range(2):  # The first round loads torch's kernels, which may wait for the device.
        _forget_constants()
        memory.zero_()
        torch.cuda.synchronize()
        with torch.cuda.stream(torch.cuda.Stream()):
            bank()
        with torch.cuda.stream(torch.cuda.Stream()):
            memory[1].copy_(bank())
        torch.cuda.synchronize()
        found.append(memory[1].tolist())
    assert found == [[1] * 1024] * 2


def under_autocast(spec, plan):
    loss, (x, y) = torchiqa.loss(spec), plan.images()
    expected = rows.step(loss, x, y)
    for dtype in (torch.float16, torch.bfloat16):
        leaf = x.clone().requires_grad_()
        with torch.autocast(x.device.type, dtype):
            value = loss(leaf, y)
        assert all(map(torch.equal, (value, *torch.autograd.grad(value, leaf)), expected))


def graphs(plan):
    for label, spec in HEADLINE.items():
        yield Row(f"{label}: capture", partial(captured_recipe, spec, plan))
        yield Row(f"{label}: side stream", partial(on_a_side_stream, spec, plan))
        yield Row(f"{label}: autocast", partial(under_autocast, spec, plan))
        if label != "ADM":  # torch compiles its formulas.
            name = f"{label}: compiles to its kernel"
            yield Row(name, partial(compiles_to_its_kernel, spec, plan))
    for label in ("SSIM", "MS-SSIM", "GMSD"):
        yield Row(f"{label}: cold reduce-overhead", partial(compiled_cold, HEADLINE[label], plan))
    yield Row("dss: autocast", partial(under_autocast, "dss", plan))  # It has a matrix product.
    yield Row("a constant of another stream", partial(constant_of_another_stream, plan))
    for name in ("adm", "wsnr", "fsim"):
        work = partial(replayed_after_new_constants, name, plan)
        yield Row(f"{name}: replay after new constants", work)
    for name in results.offline_metrics("full"):
        if name not in results.WAITS:
            yield Row(f"{name}: capture of its plain loss", partial(captured_metric, name, plan))
