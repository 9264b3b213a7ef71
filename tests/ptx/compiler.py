"""Compile a launch for a GPU that is not here, by Triton's own JIT with a stand-in driver."""

from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

from triton.backends.compiler import GPUTarget
from triton.runtime.jit import JITFunction

_RUN = JITFunction.run


class Launch(NamedTuple):
    function: Any
    programs: int
    arguments: tuple
    constants: dict
    members: int = 1

    @property
    def name(self):
        folder = self.function.__module__.removesuffix(".cuda").split(".")[-1]
        return f"{folder}.{self.function.__name__.lstrip('_').partition('__')[0]}"

    def named(self):
        return dict(zip(self.function.arg_names, self.arguments, strict=False)) | self.constants


def compiled(launch, architecture=90):
    """Launches that need no new compilation get the very same object."""
    driver = SimpleNamespace(
        get_current_device=lambda: architecture,
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", architecture, 32),
    )
    with mock.patch("triton.runtime.jit.driver", SimpleNamespace(active=driver)):
        return _RUN(launch.function, *launch.arguments, grid=None, warmup=True, **launch.constants)
