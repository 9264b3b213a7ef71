"""Triton's own driver module and C launcher, on a mock of NVIDIA's driver.

The mock cannot be unloaded again, so use it in a process of its own.
"""

import ctypes
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
import triton
from triton.backends.nvidia.driver import CudaDriver, CudaLauncher
from triton.compiler.compiler import CompiledKernel

from tests.ptx import machine
from tests.ptx.memory import Fault
from tests.ptx.program import parse
from torchiqa.kernels.runtime.schedule import Schedule

_FOLDER = tempfile.TemporaryDirectory()
_LIBRARY = Path(_FOLDER.name, "libcuda.so.1")


class _Configuration(ctypes.Structure):
    """The start of CUDA's ``CUlaunchConfig``."""

    _fields_ = (
        ("grid", ctypes.c_uint * 3),
        ("block", ctypes.c_uint * 3),
        ("shared", ctypes.c_uint),
        ("stream", ctypes.c_size_t),
    )


_Hook = ctypes.CFUNCTYPE(
    None, ctypes.POINTER(_Configuration), ctypes.c_size_t, ctypes.POINTER(ctypes.c_void_p)
)


class RawLaunch(NamedTuple):
    """A launch as the driver got it. An address among its ``values`` has become its tensor."""

    ptx: str
    grid: tuple[int, int]
    threads: int
    shared: int
    stream: int
    values: list[Any]

    def emulate(self):
        machine.run(self.ptx, self.grid, self.threads, self.values, self.shared)


def install(current_stream=lambda: 0):
    """Send CPU tensors down the CUDA route, to an H100 that runs nothing. Gives Triton's driver."""
    source = Path(__file__).with_suffix(".c")
    link = f"-Wl,-soname,{_LIBRARY.name}"
    subprocess.run(["cc", "-shared", "-fPIC", link, source, "-o", _LIBRARY], check=True)
    _LIBRARY.with_suffix("").symlink_to(_LIBRARY)
    os.environ.update(TRITON_LIBCUDA_PATH=_FOLDER.name, TORCHIQA_INTERPRET_TRITON="1")
    ctypes.CDLL(str(_LIBRARY), ctypes.RTLD_GLOBAL)
    driver = CudaDriver()
    driver.get_current_device = lambda: 0
    driver.get_current_stream = lambda device: current_stream()
    driver.get_device_capability = lambda device: (9, 0)
    triton.runtime.driver.set_active(driver)
    return driver


def watch(driver, receive):
    """From now on, call ``receive`` with each ``RawLaunch`` that reaches the driver."""
    codes, arrived, load = {}, [], CompiledKernel._init_handles
    memory = _Memory()

    def load_and_note(kernel):
        load(kernel)
        codes[kernel.function] = kernel.asm["ptx"]

    @_Hook
    def on_launch(configuration, function, parameters):
        """An error could not pass through C, so this only copies what it is given."""
        code, given = codes[function], configuration.contents
        values = [
            np.frombuffer(ctypes.string_at(parameters[k], dtype.itemsize), dtype)[0]
            for k, dtype in enumerate(parse(code).parameters.values())
        ]
        grid = given.grid[0], given.grid[1]
        arrived.append(RawLaunch(code, grid, given.block[0], given.shared, given.stream, values))

    class Launcher(CudaLauncher):
        hook = on_launch  # It must live as long as the library may call it.

        def __call__(self, *arguments):
            super().__call__(*arguments)
            if not arrived:
                raise Fault("a launch did not reach the driver")
            receive(memory.with_tensors(arrived.pop(), arguments))

    CompiledKernel._init_handles, driver.launcher_cls = load_and_note, Launcher
    slot = ctypes.c_void_p.in_dll(ctypes.CDLL(str(_LIBRARY)), "on_launch")
    slot.value = ctypes.cast(on_launch, ctypes.c_void_p).value


class _Memory:
    """The emulator needs each address's tensor, to know the bounds of its memory.

    A ``Schedule`` passes bare addresses, so this notes the tensors that it takes them from.
    """

    def __init__(self):
        self.noted, self.dtypes = [], {}
        repeat, data_ptr = Schedule.__call__, torch.Tensor.data_ptr

        def note(tensor):
            self.noted.append(tensor)
            return data_ptr(tensor)

        def repeat_and_note(schedule, inputs):
            try:
                with mock.patch.object(torch.Tensor, "data_ptr", note):
                    return repeat(schedule, inputs)
            finally:
                self.noted.clear()

        Schedule.__call__ = repeat_and_note

    def with_tensors(self, launch, arguments):
        tensors = {0: 0} | {a.data_ptr(): a for a in arguments if isinstance(a, torch.Tensor)}
        program, values = parse(launch.ptx), []
        for name, value in zip(program.parameters, launch.values, strict=True):
            if name not in program.pointers:
                values.append(
                    value if value.dtype.kind == "f" else value.view(f"i{value.itemsize}")
                )
            elif int(value) in tensors:
                values.append(tensors[int(value)])
                self.dtypes[launch.ptx, name] = getattr(values[-1], "dtype", None)
            else:
                values.append(
                    self._tensor_at(int(value), self.dtypes.get((launch.ptx, name)), name)
                )
        return launch._replace(values=values)

    def _tensor_at(self, address, dtype, name):
        """From there to the end of its storage."""
        for storage in [tensor.untyped_storage() for tensor in self.noted]:
            if 0 <= (start := address - storage.data_ptr()) < storage.nbytes():
                size = (storage.nbytes() - start) // dtype.itemsize
                return torch.empty(0, dtype=dtype).set_(storage, start // dtype.itemsize, (size,))
        raise Fault(f"{name} got an address that is no argument's")
