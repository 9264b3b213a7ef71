"""The docs' CUDA tables from a run: ``python -m benchmarks.gpu.tables FILE [--write]``."""

import argparse
import collections
from pathlib import Path

from benchmarks import pages
from benchmarks.gpu import record
from benchmarks.gpu.record import OURS, UNMERGED


def _figures(report, *stages):
    rows = [row for stage in stages for row in report["stages"].get(stage, [])]
    return {row["name"]: row["figures"] for row in rows if row["status"] == "passed"}


def _timings(report, merging=False):
    """By work, pass and shape, and then by who was timed: that cell's figures."""
    cells = collections.defaultdict(lambda: collections.defaultdict(dict))
    for name, found in _figures(report, "headline", "speed").items():
        if name.startswith("merging") == merging:
            for cell in found.get("cells", ()):
                cells[found["work"], cell["pass"], _size(cell["shape"])][found["who"]] |= cell
    return cells


def _size(shape):
    return "×".join(map(str, shape))


def _machine(report):
    if not (versions := dict(report["machine"] or {})):
        raise ValueError("The run names no card. Run it again.")
    timed = _figures(report, "headline", "speed").values()
    versions |= {found["who"]: found["version"] for found in timed if "version" in found}
    card = f"{versions.pop('card')} ({versions.pop('architecture')})"
    return f"{card}, {report['date']}; {', '.join(f'{k} {v}' for k, v in versions.items())}.\n"


def _outcomes(report):
    statuses, lines = ("passed", "failed", "skipped", "waiting"), []
    for stage, rows in report["stages"].items():
        lines.append([stage, *(sum(row["status"] == s for row in rows) for s in statuses)])
    return pages.table(["Stage", "Passed", "Failed", "Skipped", "Not run"], lines)


def speed(report):
    lines = []
    for key, contenders in _timings(report).items():
        if ours := contenders.pop(OURS, None):
            line = [*key, *(f"{ours[k]:.0f}" if k in ours else "" for k in ("wall", "graph"))]
            line.append(f"{ours['megabytes']:.1f}" if "megabytes" in ours else "")
            for kind in ("wall", "graph"):
                times = [(cell[kind], who) for who, cell in contenders.items() if kind in cell]
                if kind not in ours or not times:
                    line.append("no peer ran" if kind in ours else "")
                else:
                    line.append(f"{min(times)[0] / ours[kind]:.2f}× {min(times)[1]}")
            lines.append(line)
    header = ["Work", "Pass", "Shape", "µs", "µs in a graph", "Peak MB"]
    header += ["Times as fast as the fastest peer", "The same in a graph"]
    return pages.table(header, lines) if lines else ""


def _merging(report):
    lines = []
    for (work, _, shape), found in _timings(report, merging=True).items():
        if found.keys() == {OURS, UNMERGED}:
            merged, apart = found[OURS]["wall"], found[UNMERGED]["wall"]
            lines.append([work, shape, f"{merged:.0f}", f"{apart:.0f}", f"{apart / merged:.2f}×"])
    header = ["Step", "Shape", "µs with merged launches", "µs without", "Gain"]
    return pages.table(header, lines) if lines else ""


def _launches(report):
    lines = [
        [f"`{name}`", _size(found["shape"])]
        + [f"{found[p][k]:.0f}" for p in ("forward", "step") for k in ("launches", "microseconds")]
        for name, found in _figures(report, "launches").items()
        if "shape" in found
    ]
    header = ["Metric", "Shape", "Forward launches", "Device µs", "Step launches", "Device µs"]
    return pages.table(header, lines) if lines else ""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--write", action="store_true", help="update docs/cuda.md")
    options = parser.parse_args()
    try:
        report = record.read(options.file)
        parts = [part(report) for part in (_machine, _outcomes, speed, _merging, _launches)]
    except (OSError, ValueError) as error:
        parser.error(f"cannot use {options.file}: {error}")
    if report["rehearsal"]:
        if options.write:
            parser.error("a rehearsal's times are not a GPU's. Run `make gpu-check` on a card.")
        parts.insert(0, "This was a rehearsal, so its times mean nothing.\n")
    pages.publish("cuda.md", "gpu check", "\n".join(filter(None, parts)), options.write)


if __name__ == "__main__":
    main()
