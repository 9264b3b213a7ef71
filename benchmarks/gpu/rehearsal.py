"""Stand-ins for the card, so that every stage can run without one.

Kernels run in the emulator. Each stand-in for a function of ``torch.cuda`` has that function's
signature, so a wrong name or argument fails here as it would there.
"""

import contextlib
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests import ptx

_IDLE = ("synchronize", "set_sync_debug_mode", "reset_peak_memory_stats", "_sleep", "stream")
_SANITIZER = f"""#!{sys.executable}
import os, sys
command = sys.argv[next(k for k, word in enumerate(sys.argv) if k and word[:2] != "--"):]
os.execv(command[0], command)
"""


class _Graph(TorchDispatchMode):
    """Records operations and launches, and repeats them on the same memory."""

    capturing = None

    def __init__(self):
        super().__init__()
        self.steps = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        assert function is not torch.ops.aten._local_scalar_dense.default, "a wait in a capture"
        result = function(*args, **(kwargs or {}))

        def repeat():
            again = function(*args, **(kwargs or {}))
            for old, new in zip(tree_leaves(result), tree_leaves(again), strict=True):
                old.data.copy_(new)

        if not function.is_view and "empty" not in str(function):
            self.steps.append(repeat)
        return result

    def replay(self):
        with torch.no_grad():
            for step in self.steps:
                step()


@contextlib.contextmanager
def _capture(graph, **_):
    with ptx.watched(graph), mock.patch.object(_Graph, "capturing", graph):
        yield


def _launch(launch):
    ptx.emulate(launch)
    if _Graph.capturing:
        _Graph.capturing.steps.append(lambda: ptx.emulate(launch))


def _compile(model, mode=None, backend="aot_eager", real=torch.compile, **options):
    assert mode is None or mode in torch._inductor.list_mode_options()
    return real(model, backend=backend, **options)


@contextlib.contextmanager
def rehearsing():
    with contextlib.ExitStack() as stack:

        def stand_in(owner, name, **behaviour):
            stack.enter_context(mock.patch.object(owner, name, autospec=True, **behaviour))

        tool = Path(stack.enter_context(tempfile.TemporaryDirectory()), "sanitizer")
        tool.write_text(_SANITIZER)
        tool.chmod(0o755)
        stack.enter_context(ptx.cuda_route(_launch))
        stack.enter_context(mock.patch.object(torch, "compile", _compile))
        which = shutil.which
        stand_in(
            shutil, "which", side_effect=lambda n, **k: tool if "sanit" in n else which(n, **k)
        )
        for name in (*_IDLE, "Stream"):
            stand_in(torch.cuda, name)
        for name in ("memory_allocated", "max_memory_allocated"):
            stand_in(torch.cuda, name, return_value=0)
        stand_in(torch.cuda, "get_device_name", return_value="the emulator")
        stand_in(torch.cuda, "get_device_capability", return_value=(9, 0))
        stand_in(torch.cuda, "is_initialized", side_effect=lambda: bool(_Graph.capturing))
        stand_in(
            torch.cuda, "is_current_stream_capturing", side_effect=lambda: bool(_Graph.capturing)
        )
        stand_in(torch.cuda, "CUDAGraph", side_effect=_Graph)
        stand_in(torch.cuda, "graph", side_effect=_capture)
        yield
