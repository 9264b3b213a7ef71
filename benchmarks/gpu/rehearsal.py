"""A stand-in for the card, so that every row can run without one.

Launches pass through Triton's own launcher to a mock driver, and from there to the emulator. Each
stand-in for a function of ``torch.cuda`` has that function's signature, so a wrong name or argument
fails here as it would there.
"""

import contextlib
import inspect
import os
import sys
import tempfile
from pathlib import Path
from unittest import mock

import torch

from benchmarks.gpu import clock, streams
from benchmarks.gpu.streams import Stream
from tests import ptx
from tests.ptx import driver
from torchiqa.kernels.runtime import loading, plans

_SANITIZER = f"""#!{sys.executable}
import os, sys
command = sys.argv[next(k for k, word in enumerate(sys.argv) if k and word[:2] != "--"):]
os.execv(command[0], command)
"""
"""The emulator checks each access itself, so this only runs the program."""


def emulate(launch):
    with clock.stopped():
        launch.emulate()


def one_program_too_many(launch):
    emulate(launch._replace(grid=(launch.grid[0] + 1, launch.grid[1])))


def _seen_by_torchiqa(answer):
    """torchiqa's code takes its branches for a card, and torch's own code those for a CPU."""

    def ask(tensor):
        return answer == sys._getframe(1).f_globals["__name__"].startswith("torchiqa.")

    return property(ask)


def _compile(model, mode=None, backend="aot_eager", real=torch.compile, **options):
    assert mode is None or mode in torch._inductor.list_mode_options()
    compiled = real(model, backend=backend, **options)

    def call(*inputs):
        bare = {name: getattr(torch._C.TensorBase, name) for name in ("is_cpu", "is_cuda")}
        with mock.patch.multiple(torch.Tensor, **bare):  # The compiler knows no other kind.
            return compiled(*inputs)

    return call


class Card:
    """Making one changes torch and Triton for the rest of the process."""

    def __init__(self):
        self.run = emulate
        self._no_waits = contextlib.ExitStack()
        self._tools = tempfile.TemporaryDirectory()
        Path(self._tools.name, "compute-sanitizer").write_text(_SANITIZER)
        Path(self._tools.name, "compute-sanitizer").chmod(0o755)
        os.environ["PATH"] = self._tools.name + os.pathsep + os.environ["PATH"]
        driver.watch(driver.install(lambda: Stream.current.cuda_stream), self._receive)
        torch.use_deterministic_algorithms(True)  # New tensors then hold NaN.
        torch.compile = _compile
        torch.Tensor.is_cuda, torch.Tensor.is_cpu = map(_seen_by_torchiqa, (True, False))
        torch.Tensor.record_stream = lambda tensor, stream: None
        torch.cuda.Stream, torch.cuda.CUDAGraph = Stream, streams.Graph
        torch.cuda.graph = streams.capture
        for name, behaviour in self._functions().items():
            setattr(torch.cuda, name, _with_signature_of(getattr(torch.cuda, name), behaviour))

    def _functions(self):
        return {
            "get_device_name": lambda: "the emulator",
            "get_device_capability": lambda: (9, 0),
            "current_device": lambda: -1,  # That of a CPU tensor.
            "is_initialized": lambda: Stream.current.capturing,
            "is_current_stream_capturing": lambda: Stream.current.capturing,
            "current_stream": lambda device=None: Stream.current,
            "stream": streams.on_stream,
            "_sleep": streams.sleep,
            "synchronize": streams.synchronize,
            "set_sync_debug_mode": self._forbid_waits,
            "reset_peak_memory_stats": lambda: None,
            "memory_allocated": lambda: 0,
            "max_memory_allocated": lambda: 0,
        }

    def _forbid_waits(self, debug_mode):
        self._no_waits.close()
        if debug_mode == "error":
            self._no_waits.enter_context(ptx.watched(streams.NoWaits()))

    def _receive(self, launch):
        self.run(launch)
        bare = launch._replace(values=())  # The record must not keep its tensors alive.
        streams.BY_HANDLE[launch.stream].record(
            lambda *values: self.run(bare._replace(values=values)), launch.values
        )

    @contextlib.contextmanager
    def running(self, run):
        """``run`` takes the launches meanwhile. The check on first use would see through it."""
        with (
            mock.patch.object(self, "run", run),
            mock.patch.object(loading, "_check", lambda *_: None),
            mock.patch.dict(loading.LOADED),
            mock.patch.object(plans, "PLANS", {}),
        ):
            yield

    def idle(self):
        """For rows that need no result: launches reach the driver, and do nothing."""
        return self.running(lambda launch: None)


def _with_signature_of(real, behaviour):
    signature = inspect.signature(real)

    def call(*args, **keywords):
        signature.bind(*args, **keywords)
        return behaviour(*args, **keywords)

    return call
