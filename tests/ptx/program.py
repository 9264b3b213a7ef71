"""Parse a kernel's PTX."""

import functools
import re
from typing import NamedTuple

import numpy as np

TYPES = {
    "pred": np.dtype(bool),
    "bf16": np.dtype("u2"),
    **{f"f{8 * n}": np.dtype(f"f{n}") for n in (2, 4, 8)},
    **{
        f"{letter}{8 * n}": np.dtype(f"{kind}{n}")
        for letter, kind in zip("sub", "iuu", strict=True)
        for n in (1, 2, 4, 8)
    },
    **dict.fromkeys(("f16x2", "bf16x2"), np.dtype("u4")),
}


class Instruction(NamedTuple):
    guard: str | None
    name: str
    flags: tuple
    types: tuple
    operands: tuple
    text: str

    @property
    def dtype(self):
        return TYPES[self.types[-1]]


class Program(NamedTuple):
    parameters: dict
    pointers: set
    """The names of the parameters that are addresses."""
    widths: dict
    """The unsigned type that holds each family of registers."""
    instructions: list
    labels: dict


def members(operand):
    """The registers of ``{a, b}``, or the one of ``a``."""
    return [part.strip() for part in operand.strip("{} ").split(",")]


@functools.lru_cache(256)
def parse(ptx):
    ptx = re.sub(r"//.*|^\s*\.(loc|pragma|file)\b.*", "", ptx, flags=re.M)
    head, body = re.search(r"\.entry\s+\w+\s*\((.*?)\).*?\{(.*?)\n\}", ptx, re.S).groups()
    parameters = {p.split()[-1]: TYPES[re.search(r"\.([usbf]\d+)", p)[1]] for p in head.split(",")}
    pointers = {p.split()[-1] for p in head.split(",") if ".ptr" in p}
    program = Program(parameters, pointers, {}, [], {})
    for text in body.split(";"):
        text = text.strip().lstrip("{}\n\t ")
        while label := re.match(r"([\w$]+):(?!:)[{}\s]*", text):
            program.labels[label[1]] = len(program.instructions)
            text = text[label.end() :]
        if text.startswith(".branchtargets"):  # A table, under the label that was just read.
            table = next(reversed(program.labels))
            program.labels[table] = members(text.removeprefix(".branchtargets").strip())
        elif declared := re.match(r"\.reg\s*\.(\w+)\s+(.*)", text, re.S):
            dtype = TYPES[declared[1]]
            for name in members(declared[2]):
                family = name.partition("<")[0].rstrip("0123456789")
                program.widths[family] = dtype if dtype.kind == "b" else f"u{dtype.itemsize}"
        elif text and text[0] != ".":
            guard, opcode, rest = re.match(r"(?:@(\S+)\s+)?([\w.:]+)\s*(.*)", text, re.S).groups()
            name, *flags = (part.split("::")[0] for part in opcode.split("."))
            operands = [o.strip() for o in re.findall(r"\s*(\{[^}]*\}|\[[^\]]*\]|[^,]+)", rest)]
            types = tuple(flag for flag in flags if flag in TYPES)
            program.instructions.append(
                Instruction(guard, name, tuple(flags), types, tuple(operands), text)
            )
    return program
