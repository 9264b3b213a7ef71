"""The docs' CUDA tables from a run: ``python -m benchmarks.gpu.tables FILE [--write]``."""

import argparse
import collections
import json
from pathlib import Path

from benchmarks import timing
from benchmarks.gpu.speed import OURS


def _figures(report, stage):
    rows = report["stages"].get(stage, [])
    return {row["name"]: row["figures"] for row in rows if row["status"] == "passed"}


def _size(shape):
    return "×".join(map(str, shape))


def _machine(report):
    versions = _figures(report, "build").get("versions")
    if not versions:
        raise SystemExit("The run names no card. Run it again, with the stage `build`.")
    rest = ", ".join(f"{k} {v}" for k, v in versions.items() if k not in ("card", "architecture"))
    return f"{versions['card']} ({versions['architecture']}), {report['date']}; {rest}.\n"


def _outcomes(report):
    counts = {
        stage: collections.Counter(row["status"] for row in rows)
        for stage, rows in report["stages"].items()
    }
    lines = [[stage, n["passed"], n["failed"], n["skipped"]] for stage, n in counts.items()]
    return timing.table(["Stage", "Passed", "Failed", "Skipped"], lines)


def _speed(report):
    cells, lines = collections.defaultdict(dict), []
    for found in _figures(report, "speed").values():
        for cell in found["cells"]:
            cells[found["work"], cell["pass"], _size(cell["shape"])][found["who"]] = cell
    for key, contenders in cells.items():
        if ours := contenders.pop(OURS, None):
            line = [*key, f"{ours['wall']:.0f}", f"{ours['graph']:.0f}", f"{ours['megabytes']:.1f}"]
            for kind in ("wall", "graph"):
                times = [(cell[kind], who) for who, cell in contenders.items() if kind in cell]
                best = min(times, default=None)
                line.append(f"{best[0] / ours[kind]:.2f}× {best[1]}" if best else "no peer ran")
            lines.append(line)
    header = ["Work", "Pass", "Shape", "µs", "µs in a graph", "Peak MB"]
    return timing.table(
        [*header, "Times as fast as the fastest peer", "The same in a graph"], lines
    )


def _launches(report):
    lines = [
        [f"`{name}`", _size(found["shape"])]
        + [f"{found[p][k]:.0f}" for p in ("forward", "step") for k in ("launches", "microseconds")]
        for name, found in _figures(report, "launches").items()
    ]
    header = ["Metric", "Shape", "Forward launches", "Device µs", "Step launches", "Device µs"]
    return timing.table(header, lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--write", action="store_true", help="update docs/cuda.md")
    options = parser.parse_args()
    report = json.loads(options.file.read_text())
    if report["rehearsal"] and options.write:
        parser.error("a rehearsal's times are not a GPU's. Run `make gpu-check` on a card.")
    parts = (part(report) for part in (_machine, _outcomes, _speed, _launches))
    timing.publish("cuda.md", "gpu check", "\n".join(parts), options.write)


if __name__ == "__main__":
    main()
