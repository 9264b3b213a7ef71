"""Speed as a ratio to the fastest peer: ``python -m benchmarks.speed [--device cuda] [--write]``.

Each peer is first checked to compute the same thing. The two fastest then take turns with
torchiqa, on the same threads.
"""

import argparse
import statistics
import sys
import warnings
from typing import NamedTuple

import torch

import torchiqa
from benchmarks import limits, peers, timing
from torchiqa.report import figures

SIZES = [(8, 3, 256, 256), (1, 3, 1080, 1920)]
SMALL = (1, 1, 64, 64)


class Result(NamedTuple):
    work: str
    mode: str
    shape: tuple
    threads: int
    ours: float
    peer: str
    ratios: list
    target: float

    @property
    def ratio(self):
        return statistics.median(self.ratios)


def checked_peers(label, work, x, y, device, notes):
    found = {}
    for peer in work.peers:
        try:
            function = peers.load(peer, device)
            with torch.no_grad():
                theirs = float(function(x, y).mean())
        except Exception as error:  # A missing or failing peer is reported, not fatal.
            if x.shape != SMALL:
                notes.add(f"{peer.name} did not run {label} ({type(error).__name__})")
            continue
        ours = float(torchiqa.create(peer.same or work.spec)(x, y).mean())
        if abs(ours - theirs) <= peer.tolerance * max(1, abs(ours)):
            found[peer.name] = function
        else:
            notes.add(f"{peer.name} is left out of {label}: {theirs:.4f} against {ours:.4f}")
    return found


def measure(label, shape, thread_counts, device, rounds, notes):
    work, (x, y) = peers.WORKS[label], timing.images(shape, device)
    metric = torchiqa.create(work.spec)
    others = checked_peers(label, work, x, y, device, notes)
    for mode, make, ours, target in (
        ("forward", timing.forward, metric, work.forward_target),
        ("step", timing.step, metric.as_loss(), work.step_target),
    ):
        calls = {name: make(function, x, y) for name, function in others.items()}
        for threads in thread_counts if calls else []:
            torch.set_num_threads(threads)
            names = sorted(calls, key=lambda n: min(timing.seconds(calls[n]) for _ in range(2)))[:2]
            mine, *times = timing.interleaved([make(ours, x, y), *map(calls.get, names)], rounds)
            theirs, name = min(
                zip(times, names, strict=True), key=lambda t: statistics.median(t[0])
            )
            ratios = [t / m for t, m in zip(theirs, mine, strict=True)]
            goal = 1 if shape == SMALL else target
            result = Result(
                label, mode, shape, threads, statistics.median(mine), name, ratios, goal
            )
            print(label, mode, shape, threads, cell(result), file=sys.stderr, flush=True)
            yield result


def cell(result):
    missed = " **below target**" if result.ratio < result.target else ""
    spread = f"{min(result.ratios):.1f}–{max(result.ratios):.1f}"
    return f"{result.ratio:.1f}× ({spread}) {result.peer}; {result.ours * 1e3:.3g} ms{missed}"


def column(result):
    return (
        f"{'×'.join(map(str, result.shape))}, {result.threads} thread{'s' * (result.threads > 1)}"
    )


def tabulate(results):
    columns, rows = list(dict.fromkeys(map(column, results))), {}
    for result in results:
        rows.setdefault((result.work, result.mode, f"{result.target}×"), {})[column(result)] = cell(
            result
        )
    lines = [[*key, *(cells.get(c, "") for c in columns)] for key, cells in rows.items()]
    return timing.table(["Work", "Pass", "Target", *columns], lines)


def plot(results):
    figure = figures.new_figure(9, 4.6)
    works = list(dict.fromkeys(result.work for result in results))
    for axes, mode in zip(
        figure.subplots(1, 2, sharey=True, sharex=True), ("forward", "step"), strict=True
    ):
        chosen = [result for result in results if result.mode == mode]
        for k, name in enumerate(dict.fromkeys(map(column, chosen))):
            mine = [result for result in chosen if column(result) == name]
            rows = [works.index(result.work) + 0.16 * (k - 1.5) for result in mine]
            axes.hlines(rows, *([f(r.ratios) for r in mine] for f in (min, max)), color=f"C{k}")
            axes.plot([r.ratio for r in mine], rows, "o", color=f"C{k}", markersize=4, label=name)
        axes.axvline(1, color="black", linewidth=0.8)
        axes.set(xscale="log", title=mode, xlabel="times as fast as the fastest peer")
        axes.xaxis.set_major_formatter("{x:g}×")
        axes.set_yticks(range(len(works)), works)
        axes.set_ylim(len(works) - 0.5, -0.5)
        axes.grid(axis="x", which="both", alpha=0.25)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, fontsize=8
    )
    (timing.DOCS / "images" / "speed.png").write_bytes(figures.to_bytes(figure))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("works", nargs="*", help=f"any of: {'; '.join(peers.WORKS)}")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--threads", type=int, nargs="+")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--write", action="store_true", help="update the table and plot in docs/")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    device, labels, notes = options.device, options.works or list(peers.WORKS), set()
    threads = options.threads or sorted({1, torch.get_num_threads() if device == "cpu" else 1})
    run = (device, options.rounds, notes)
    results = [r for w in labels for shape in SIZES for r in measure(w, shape, threads, *run)]
    small = [r for w in ("SSIM", "GMSD") if w in labels for r in measure(w, SMALL, [1], *run)]
    used = {peer.name for w in labels for peer in peers.WORKS[w].peers} - {"torch"}
    installed = [
        name for name in sorted(used) if not any(n.startswith(f"{name} did") for n in notes)
    ]
    parts = [f"{timing.machine(device, installed)}.\n", tabulate(results)]
    parts += [tabulate(small)] if small else []
    parts += ["".join(f"- {note}.\n" for note in sorted(notes))] if notes else []
    parts += [limits.report()] if device == "cpu" else []
    timing.publish("speed.md", f"speed {device}", "\n".join(parts), options.write)
    if options.write and device == "cpu":
        plot(results)


if __name__ == "__main__":
    main()
