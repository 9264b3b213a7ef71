"""From a recorded formula to the passes that give its value and its gradient."""

from collections.abc import Sequence
from typing import NamedTuple

from torchiqa.core import filters
from torchiqa.core.filters import Stencil
from torchiqa.kernels.jit.tape import Program, Recording, Symbol


class Window(NamedTuple):
    """So many ``planes`` from ``first`` under a stencil that starts ``top`` and ``left`` back."""

    first: int
    planes: int
    stencil: Stencil
    top: int
    left: int


class Plan(NamedTuple):
    """One pass: ``before`` makes planes, ``windows`` filter them, and ``after`` gives the results.

    ``after`` reads the result of window k as the input tensor -1 - k.
    """

    after: Program
    before: Program = Program((), ())
    windows: tuple[Window, ...] = ()
    padding: str = "zeros"


def tensors_of(program: Program) -> list[int]:
    return sorted({step[1] for step in program.steps if step[0] == "input" and step[1] >= 0})


def needed(program: Program) -> list[int]:
    """The steps that the results depend on, in order."""
    found = set(program.results)
    for number, (name, *operands) in reversed(list(enumerate(program.steps))):
        if number in found and name not in ("input", "number"):
            found.update(operands)
    return sorted(found)


def windows_read(plan: Plan) -> list[tuple[int, int]]:
    """Each window and plane whose result ``after`` reads. A slope may need few of them, or none."""
    inputs = (step[1:] for step in plan.after.steps if step[0] == "input")
    return sorted((-1 - t, c) for t, c in inputs if t < 0)


def value(recording: Recording) -> Plan:
    return _plan(recording, recording.result.channels)


def _plan(recording: Recording, results: Sequence[int]) -> Plan:
    tape, windows = recording.tape, []
    planes: list[int] = []
    firsts: dict[tuple[int, ...], int] = {}
    for channels, stencil in tape.windows:
        if channels not in firsts:
            firsts[channels] = len(planes)
            planes += channels
        top, left = (filters.margins(size, tape.padding)[0] for size in stencil.size)
        windows.append(Window(firsts[channels], len(channels), stencil, top, left))
    return Plan(tape.program(results), tape.program(planes), tuple(windows), tape.padding)


class Gradient(NamedTuple):
    """The passes for a gradient. Each takes the formula's inputs, and then those named here.

    ``slopes`` takes the upstream gradient. It gives the slopes by the windows' results, and then
    by each input that it reads itself; ``direct`` has those inputs' first channels there.

    ``spread`` takes the slopes, and gives the gradients of the inputs in ``windowed``. Those
    include the direct ones, but for valid padding, where the sizes differ. Under padding that
    copies pixels, it stops at the padded planes' gradient, whose ``margins`` are folded back;
    ``finish`` then takes the slopes and that gradient.
    """

    slopes: Plan
    direct: dict[int, int]
    windowed: tuple[int, ...] = ()
    spread: Plan | None = None
    finish: Plan | None = None
    margins: tuple[filters.Margins, ...] = ()


def gradient(recording: Recording, wanted: Sequence[bool]) -> Gradient:
    tape, inputs, result = recording
    extra, forward = len(inputs), value(recording)
    zero = Symbol(tape, [tape.add("number", 0.0)])
    sought = {c for x, want in zip(inputs, wanted, strict=True) if want for c in x.channels}
    found = tape.gradients(result.channels, tape.tensor(extra, len(result.channels)).channels)

    # Only windows over something that is wanted need a slope.
    live = [
        (k, c, plane)
        for k, (planes, _) in enumerate(tape.windows)
        for c, plane in enumerate(planes)
        if tape.sources(plane) & sought and tape.add("input", -1 - k, c) in found
    ]
    reached = set().union(*(tape.sources(plane) for *_, plane in live))
    windowed = tuple(t for t, x in enumerate(inputs) if wanted[t] and reached & set(x.channels))
    results, direct = [found[tape.add("input", -1 - k, c)] for k, c, _ in live], {}
    for t, x in enumerate(inputs):
        if wanted[t] and (t not in windowed or found.keys() & set(x.channels)):
            direct[t] = len(results)
            results += [found.get(c, zero.channels[0]) for c in x.channels]
    slopes = _plan(recording, results)
    if not live:
        return Gradient(slopes, direct)

    copies = tape.padding not in ("valid", "zeros")
    down, across = _margins(forward.windows) if copies else ((0, 0), (0, 0))
    turned: list[Window] = []
    by_plane = dict.fromkeys((plane for *_, plane in live), zero)
    for place, (k, _, plane) in enumerate(live):
        _, _, stencil, top, left = forward.windows[k]
        start = stencil.size[0] - 1 - top + down[0], stencil.size[1] - 1 - left + across[0]
        if place and live[place - 1][0] == k:
            turned[-1] = turned[-1]._replace(planes=turned[-1].planes + 1)
        else:
            turned.append(Window(place, 1, stencil.flipped(), *start))
        part = Symbol(tape, [tape.add("input", -len(turned), turned[-1].planes - 1)])
        by_plane[plane] = part if by_plane[plane] is zero else by_plane[plane] + part
    given = tape.tensor(extra, len(results))
    planes, sums = list(by_plane), [symbol.channels[0] for symbol in by_plane.values()]

    joined = {} if tape.padding == "valid" else direct

    def through_planes(upstream: Sequence[int]) -> Program:
        found, totals = tape.gradients(planes, upstream), []
        for t in windowed:
            for c, number in enumerate(inputs[t].channels):
                total = Symbol(tape, [found.get(number, zero.channels[0])])
                own = given[:, direct[t] + c : direct[t] + c + 1] if t in joined else zero
                totals += (total + own).channels
        return tape.program(totals)

    before = tape.program(given.channels[: len(live)])
    if not copies:
        spread = Plan(through_planes(sums), before, tuple(turned))
        return Gradient(slopes, direct, windowed, spread)
    spread = Plan(tape.program(sums), before, tuple(turned))
    finish = Plan(through_planes(tape.tensor(extra + 1, len(planes)).channels))
    return Gradient(slopes, direct, windowed, spread, finish, (down, across))


def _margins(windows: Sequence[Window]) -> list[filters.Margins]:
    """How far these windows reach back and ahead, down and then across."""
    found = []
    for axis in range(2):
        starts = [(w.top, w.left)[axis] for w in windows]
        ends = [(s, w.stencil.size[axis] - 1 - s) for s, w in zip(starts, windows, strict=True)]
        found.append((max(back for back, _ in ends), max(ahead for _, ahead in ends)))
    return found


def reach(windows: Sequence[Window]) -> list[tuple[int, int]]:
    """The first and last offset that these windows read, down and then across."""
    return [(-back, ahead) for back, ahead in _margins(windows)]
