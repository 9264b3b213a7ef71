"""Run a kernel's threads as the lanes of numpy arrays, many blocks at a time.

Where lanes part ways, those at the lowest address run first, so they meet again after the branch.
"""

import functools
import itertools

import numpy as np
import torch

from tests.ptx import arithmetic
from tests.ptx.arithmetic import BOOL, U32
from tests.ptx.memory import Access, Fault, Memory
from tests.ptx.program import TYPES, members, parse

LANES = 2**14
_SPACE = 40
"""Each storage gets addresses of its own, 2 to this power apart."""


def run(ptx, grid, block_size, values, shared_bytes):
    """``values`` are CPU tensors and numbers. Triton adds unused parameters after them."""
    program, storages, memories, given = parse(ptx), {}, {}, {}
    for (name, dtype), value in zip(program.parameters.items(), [*values, 0, 0], strict=False):
        if isinstance(value, torch.Tensor):
            storage = value.untyped_storage()
            number = storages.setdefault(storage.data_ptr(), len(storages) + 1)
            start = (number << _SPACE) + 2 ** (_SPACE - 1) + storage.data_ptr() % 256
            data = np.ctypeslib.as_array(_bytes_at(storage))
            grain = min(v.element_size() for v in values if _lies_in(v, storage))
            memories.setdefault(number, (start, Memory(data, grain)))
            value = start + value.data_ptr() - storage.data_ptr()
        given[name] = np.array([value], dtype if dtype.kind == "f" else "i8").astype(dtype)
    given["%nctaid.x"] = np.array([grid[0]], U32)
    step, time = max(LANES // block_size, 1), 0
    for member, first in itertools.product(range(grid[1]), range(0, grid[0], step)):
        blocks = range(member * grid[0] + first, member * grid[0] + min(first + step, grid[0]))
        group = _Blocks(program, blocks, block_size, given, memories, shared_bytes, time)
        with np.errstate(all="ignore"):
            time = group.run()


def _lies_in(value, storage):
    return torch.is_tensor(value) and value.untyped_storage().data_ptr() == storage.data_ptr()


def _bytes_at(storage):
    return (np.ctypeslib.as_ctypes_type(np.uint8) * storage.nbytes()).from_address(
        storage.data_ptr()
    )


@functools.cache
def _literal(text, dtype):
    if dtype.kind == "b":
        return np.array([int(text) != 0])
    if text == "global_smem":
        return np.zeros(1, dtype)
    bits = int(text[2:], 16) if text[:2].lower() in ("0f", "0d") else int(text.rstrip("U"), 0)
    return np.array([bits % 2 ** (8 * dtype.itemsize)], f"u{dtype.itemsize}").view(dtype)


class _Blocks:
    def __init__(self, program, blocks, size, given, memories, shared_bytes, time):
        self.program, self.size, self.memories, self.time = program, size, memories, time
        self.threads = np.arange(blocks.start * size, blocks.stop * size)
        self.lanes = np.arange(len(self.threads))
        self.shared_bytes, self.shared_step = shared_bytes, -(-shared_bytes // 16) * 16
        self.shared = Memory(np.full(len(blocks) * self.shared_step, 255, np.uint8), 1)
        self.block_barrier = self.warp_barrier = np.full(len(self.lanes), -1)
        self.registers = {
            "%tid.x": (self.threads % size).astype(U32),
            "%laneid": (self.threads % 32).astype(U32),
            "%ctaid.x": (self.threads // size % given["%nctaid.x"]).astype(U32),
            "%ctaid.y": (self.threads // size // given["%nctaid.x"]).astype(U32),
            **{name: value.view(f"u{value.itemsize}") for name, value in given.items()},
        }
        self.on = None
        """The lanes that the present instruction acts on, or ``None`` for all."""

    def run(self):
        code, waiting, at, live = self.program.instructions, {}, 0, None
        while at < len(code):
            if at in waiting:
                live = _simplified(self.mask(live) | waiting.pop(at))
            instruction, self.on = code[at], live
            at, self.time = at + 1, self.time + 1
            if instruction.guard:
                self.on = _simplified(self.mask(live) & self.read(instruction.guard, BOOL))
            if instruction.name in ("bra", "brx", "ret"):
                taken = self.mask(self.on)
                for place, lanes in (
                    *self.goals(instruction, taken),
                    (at, self.mask(live) & ~taken),
                ):
                    if lanes.any():
                        waiting[place] = lanes | waiting.get(place, False)
                at = min(waiting)
                live = _simplified(waiting.pop(at))
            elif self.on is None or self.on.any():
                try:
                    getattr(self, f"do_{instruction.name}", self.compute)(instruction)
                except (Fault, Exception) as error:
                    raise Fault(f"{error!r} in `{instruction.text}`") from error
        return self.time

    def goals(self, instruction, taken):
        """Each place that a jump may lead to, and the lanes that go there."""
        labels, operands = self.program.labels, instruction.operands
        if instruction.name != "brx":
            return [(labels[operands[0]] if operands else 1e9, taken)]
        index = self.each(operands[0], U32)
        return [(labels[to], taken & (index == k)) for k, to in enumerate(labels[operands[1]])]

    def mask(self, lanes):
        return np.ones(len(self.lanes), bool) if lanes is None else lanes

    def read(self, operand, dtype):
        """One value for each lane, or a single one that all share."""
        value = self.registers.get(operand)
        if value is None:
            if operand[0] == "!":
                return ~self.read(operand[1:], dtype)
            if operand[0] != "%":
                return _literal(operand, dtype)
            if operand.rstrip("0123456789") not in self.program.widths:
                raise NotImplementedError(f"the register {operand}")
            return np.zeros(1, dtype)
        if value.itemsize != dtype.itemsize:
            value = value.astype(f"u{dtype.itemsize}")
        return value.view(dtype)

    def each(self, operand, dtype):
        return np.broadcast_to(self.read(operand, dtype), self.lanes.shape)

    def write(self, register, value):
        if register == "_":
            return
        width = np.dtype(self.program.widths[register.rstrip("0123456789")])
        if value.dtype.kind == "f":
            value = value.view(f"u{value.itemsize}")
        value = value.view(width) if value.itemsize == width.itemsize else value.astype(width)
        if self.on is not None and register in self.registers:
            value = np.where(self.on, value, self.registers[register])
        self.registers[register] = value

    def compute(self, instruction):
        self.write(instruction.operands[0], arithmetic.compute(instruction, self.read))

    def do_mov(self, instruction):
        (goals, sources), dtype = map(members, instruction.operands), instruction.dtype
        if len(goals) == len(sources):
            self.write(goals[0], self.read(sources[0], dtype))
            return
        part = np.dtype(f"u{dtype.itemsize // max(len(goals), len(sources))}")
        if len(sources) > 1:
            self.write(
                goals[0], np.stack([self.each(s, part) for s in sources], 1).view(dtype)[:, 0]
            )
        else:
            parts = self.read(sources[0], dtype).copy()[:, None].view(part)
            for goal, value in zip(goals, parts.T, strict=True):
                self.write(goal, value)

    def do_bar(self, instruction):
        whole_block = "warp" not in instruction.flags
        arrived = self.mask(self.on).reshape(-1, self.size if whole_block else 32)
        if (arrived.any(1) != arrived.all(1)).any():
            raise Fault("a barrier that only some threads reach")
        self.warp_barrier = np.where(arrived.ravel(), self.time, self.warp_barrier)
        if whole_block:
            self.block_barrier = np.where(arrived.ravel(), self.time, self.block_barrier)

    do_barrier = do_bar

    def do_shfl(self, instruction):
        goal, source, amount, clamp, _ = instruction.operands
        if (self.read(clamp, U32) >> 8).any():
            raise NotImplementedError("shuffles within parts of a warp")
        lane, k = self.lanes % 32, self.read(amount, TYPES["s32"]) & 31
        other = {"bfly": lane ^ k, "up": lane - k, "down": lane + k, "idx": k}[instruction.flags[1]]
        other = np.where((other >= 0) & (other < 32), other, lane)
        self.write(goal, self.each(source, U32)[self.lanes - lane + other])

    def do_vote(self, instruction):
        if "ballot" not in instruction.flags:
            raise NotImplementedError("votes other than ballots")
        votes = (self.each(instruction.operands[1], BOOL) & self.mask(self.on)).reshape(-1, 32)
        ballots = np.packbits(votes, 1, bitorder="little").view(U32)
        self.write(instruction.operands[0], np.repeat(ballots, 32))

    def do_redux(self, instruction):
        join = {"add": np.add, "min": np.minimum, "max": np.maximum}[instruction.flags[1]]
        values = self.each(instruction.operands[1], instruction.dtype).reshape(-1, 32)
        self.write(instruction.operands[0], np.repeat(join.reduce(values, 1, values.dtype), 32))

    def locate(self, kind, instruction, operand, count):
        """The memory that the active lanes reach, their indices in it, and those lanes."""
        base, _, offset = (part.strip() for part in operand.strip("[]").partition("+"))
        active, size = slice(None) if self.on is None else self.on, instruction.dtype.itemsize
        shared = "shared" in instruction.flags
        at = self.each(base, TYPES["s32" if shared else "s64"])[active] + np.int64(offset or 0)
        if (at & (size * count - 1)).any():
            raise Fault("misaligned")
        if shared:
            if at.min() < 0 or at.max() + size * count > self.shared_bytes:
                raise Fault("out of bounds")
            memory, at = self.shared, at + self.lanes[active] // self.size * self.shared_step
        elif (found := self.memories.get(at[0] >> _SPACE)) is None:
            raise Fault("out of bounds")
        else:
            memory, at = found[1], at - found[0]
        barriers = self.block_barrier, self.warp_barrier
        access = Access(self.time, self.size, active, self.threads, *barriers)
        dtype = np.dtype(f"u{size}") if instruction.dtype.kind == "f" else instruction.dtype
        return *memory.touch(kind, at, dtype, count, access), active

    def deliver(self, registers, found, active):
        for register, column in zip(registers, found.T, strict=True):
            value = np.zeros(len(self.lanes), found.dtype)
            value[active] = column
            self.write(register, value)

    def do_ld(self, instruction):
        registers, place = members(instruction.operands[0]), instruction.operands[1]
        if "param" in instruction.flags:
            self.write(registers[0], self.read(place.strip("[] "), instruction.dtype))
            return
        data, index, active = self.locate("read", instruction, place, len(registers))
        self.deliver(registers, data[index], active)

    def do_st(self, instruction):
        registers = members(instruction.operands[1])
        data, index, active = self.locate(
            "write", instruction, instruction.operands[0], len(registers)
        )
        data[index] = values = np.stack([self.each(r, data.dtype)[active] for r in registers], 1)
        if (data[index] != values).any():
            raise Fault("race between writes of different values")

    def do_atom(self, instruction):
        """Integer sums alone, whose order does not matter. The old value is not modelled."""
        place = next(operand for operand in instruction.operands if operand[0] == "[")
        if "add" not in instruction.flags or instruction.dtype.kind == "f":
            raise NotImplementedError("atomics whose result depends on their order")
        data, index, active = self.locate("atomic", instruction, place, 1)
        np.add.at(data, index[:, 0], self.each(instruction.operands[-1], data.dtype)[active])

    do_red = do_atom


def _simplified(lanes):
    return None if lanes.all() else lanes
