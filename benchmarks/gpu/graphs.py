"""The stage that tries CUDA graphs, compilation, streams and autocast."""

from functools import partial

import torch

import torchiqa
from benchmarks.gpu import rows
from benchmarks.offline import NETWORKS
from torchiqa.core import cache
from torchiqa.kernels.runtime import loading

_CLOSE = (1e-5, 1e-4)


def _forget():
    """As in a new process, no kernel has been checked and no constant is kept."""
    loading.LOADED.clear()
    cache._entries.clear()


def _compiled(loss, x, y):
    _forget()
    compiled = torch.compile(loss, mode="reduce-overhead", fullgraph=True)
    for k in range(4):  # A warm-up, the recording, and two replays.
        torch.compiler.cudagraph_mark_step_begin()
        given = x.lerp(y, k / 5)
        found = [t.clone() for t in rows.step(compiled, given, y)]
        rows.assert_close(found, rows.step(loss, given, y), _CLOSE)


def _keeps_the_kernels(loss, x, y):
    code = []

    def backend(graph, inputs):
        code.append(graph.code)
        return graph

    torch.compiler.reset()
    torch.compile(loss, backend=backend, fullgraph=True)(x, y)
    assert "ops.torchiqa" in code[0]


def _captured(loss, x, y, cold=False, crowd=0):
    if cold:
        _forget()
    else:
        rows.step(loss, x, y)
    given, graph = x.clone(), torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        found = rows.step(loss, given, y)
    for k in range(crowd):
        cache.constant((float(k),) * 64, x.dtype, x.device)
    if crowd:  # Whatever the cache has freed is now overwritten.
        sizes = [2**k for k in range(4, 20) for _ in range(8)]
        _ = [torch.full((size,), torch.nan, device=x.device) for size in sizes]
    given.lerp_(y, 0.5)
    graph.replay()
    rows.assert_close(found, rows.step(loss, given, y), _CLOSE)


def _on_a_side_stream(loss, x, y):
    """One stream builds the constants behind a long delay, and another reads them at once."""
    expected, streams, found = rows.step(loss, x, y), [torch.cuda.Stream() for _ in range(2)], []
    torch.cuda.synchronize()
    cache._entries.clear()
    with torch.cuda.stream(streams[0]):
        torch.cuda._sleep(10**8)
    for stream in streams:
        with torch.cuda.stream(stream):
            found.append(rows.step(loss, x, y))
    torch.cuda.synchronize()
    for results in found:
        rows.assert_close(results, expected, _CLOSE)


def _under_autocast(loss, x, y):
    for dtype in (torch.float16, torch.bfloat16):
        with torch.autocast(x.device.type, dtype):
            found = rows.step(loss, x, y)
        assert all(map(torch.equal, found, rows.step(loss, x, y)))


def graphs(plan):
    x, y = plan.images()
    fused = {label: rows.loss_of(*work) for label, work in plan.headline()}
    with_constants = {
        spec: rows.loss_of(spec) for spec in plan.pick(("adm", "wsnr", "fsim"), ("wsnr",))
    }
    for label, loss in list(fused.items())[:2]:
        yield f"{label}: cold reduce-overhead", partial(_compiled, loss, x, y)
    for label, loss in fused.items():
        yield f"{label}: compiles to its kernel", partial(_keeps_the_kernels, loss, x, y)
    others = set(torchiqa.list_metrics("full")) - {*fused, *with_constants, "svd_q", *NETWORKS}
    for name in plan.pick(sorted(others), ["mdsi"]):
        yield f"{name}: warm capture", partial(_captured, rows.loss_of(name), x, y)
    for label, loss in (fused | with_constants).items():
        yield f"{label}: warm capture", partial(_captured, loss, x, y)
        yield f"{label}: replay after 600 constants", partial(_captured, loss, x, y, crowd=600)
        yield f"{label}: side stream", partial(_on_a_side_stream, loss, x, y)
        yield f"{label}: autocast", partial(_under_autocast, loss, x, y)
        if label not in ("wsnr", "fsim"):  # cuFFT cannot make its first plan during a capture.
            yield f"{label}: cold capture", partial(_captured, loss, x, y, cold=True)
