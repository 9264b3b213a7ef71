"""Run a competition between each two metrics, and lay it out as Wang and Simoncelli did."""

import re
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchiqa.competition.contender import SynthesisError
from torchiqa.competition.synthesis import synthesize
from torchiqa.competition.walk import HOLD_ROUNDED, Synthesis
from torchiqa.core.metric import Metric
from torchiqa.io.atomic import write_atomically
from torchiqa.io.writing import to_uint8, write_image
from torchiqa.report import figures
from torchiqa.report.figures import Panel
from torchiqa.report.page import Picture, Report, Table

GOALS = ("best", "worst")
_PLACES = {"reference": (0, 0), "start": (1, 1), 0: (0, 1), 1: (2, 1), 2: (1, 0), 3: (1, 2)}


def compete(
    reference: Tensor, metrics: Sequence[Metric], folder: Path, resume: bool = False, **options: Any
) -> tuple[Report, list[str]]:
    """Write each pair's four extremes, and give the report and a line for each that failed.

    Every score in the report is that of the 8-bit file. ``options`` go to ``synthesize``.
    """
    reference, names = to_uint8(reference), _file_names(metrics)
    rows, pictures, problems = [], [], []
    write_image(folder / "reference.png", reference)
    for first, second in combinations(metrics, 2):
        runs, shown = [], {"reference": ("reference", reference)}
        for side, (vary, hold) in enumerate(((first, second), (second, first))):
            stem = f"{names[vary]}_at_{names[hold]}"
            try:
                run = _run(reference, vary, hold, folder / f"{stem}.npz", resume, options)
            except SynthesisError as error:
                problems.append(str(error))
                continue
            runs.append(run)
            start = to_uint8(run.start[0])
            write_image(folder / "start.png", start)
            shown["start"] = ("start", start)
            for index, (goal, image, status) in enumerate(
                zip(GOALS, run.rounded(), run.status, strict=True)
            ):
                before, after = (
                    [_score(m, i, reference) for m in (vary, hold)] for i in (start, image)
                )
                drift = abs(after[1] - before[1]) / (abs(before[1]) or 1)
                if status == "stuck" or not drift <= HOLD_ROUNDED:
                    why = (
                        "cannot be moved"
                        if status == "stuck"
                        else f"drifts by {drift:.1e} in 8 bits"
                    )
                    problems.append(
                        f"No {goal} {vary.spec} at fixed {hold.spec}: it {why}. Try another "
                        "start or level."
                    )
                    continue
                write_image(folder / f"{goal}_{stem}.png", image)
                rows.append(
                    [
                        f"{goal}_{stem}.png",
                        vary.spec,
                        hold.spec,
                        before[0],
                        after[0],
                        before[1],
                        after[1],
                        drift,
                        status,
                    ]
                )
                shown[2 * side + index] = (f"{goal} {vary.name}, same {hold.name}", image)  # type: ignore[index]
        if runs:
            title = f"{first.spec} against {second.spec}"
            layout = figures.to_bytes(_layout(shown, first, second, runs))
            write_atomically(folder / f"{names[first]}_against_{names[second]}.png", layout)
            pictures.append(
                Picture(title, layout, "The metric whose extremes differ more to your eye wins.")
            )
            if maps := _maps(shown, (first, second)):
                pictures.append(Picture(f"{title}: quality maps", maps, "Damage is dark."))
    header = [
        "file",
        "varied",
        "held",
        "varied, start",
        "varied, end",
        "held, start",
        "held, end",
        "drift",
        "status",
    ]
    table = Table(
        "scores",
        "Scores of the saved files",
        header,
        rows,
        "Drift is the held metric's relative change.",
    )
    return Report("competition", "MAD competition", list(problems), [*pictures, table]), problems


def _run(
    reference: Tensor, vary: Metric, hold: Metric, path: Path, resume: bool, options: dict
) -> Synthesis:
    if resume and path.exists():
        run = Synthesis.load(path, vary, hold, reference.device)
        fresh = synthesize(reference, vary, hold, GOALS, **{**options, "steps": 0})
        if not (
            torch.equal(run.reference, fresh.reference) and torch.equal(run.start, fresh.start)
        ):
            raise ValueError(f"{path} began from another image, start or seed. Leave out --resume.")
        run.run(max(options["steps"] + 1 - len(run.history["vary"]), 0), options["progress"])
    else:
        run = synthesize(reference, vary, hold, GOALS, **options)
    run.save(path)
    return run


def _file_names(metrics: Sequence[Metric]) -> dict[Metric, str]:
    names = [re.sub(r"[^\w+]+", "-", metric.name) for metric in metrics]
    return {
        m: f"{n}-{i}" if names.count(n) > 1 else n
        for i, (m, n) in enumerate(zip(metrics, names, strict=True), 1)
    }


def _inputs(metric: Metric, image: Tensor, reference: Tensor) -> list[Tensor]:
    return [image, reference][: 1 + metric.needs_reference]


def _score(metric: Metric, image: Tensor, reference: Tensor) -> float:
    return float(metric(*_inputs(metric, image, reference)))


def _layout(shown: dict, first: Metric, second: Metric, runs: Sequence[Synthesis]) -> Any:
    reference = shown["reference"][1]
    figure = figures.new_figure(
        9, 3 * (2.8 * min(max(reference.shape[1] / reference.shape[2], 0.7), 1.3) + 0.5)
    )
    grid = figure.add_gridspec(3, 3)
    for key, (title, image) in shown.items():
        if key != "reference":
            title += "\n" + ", ".join(
                f"{m.name} {_score(m, image, reference):.5g}" for m in (first, second)
            )
        figures.draw(figure.add_subplot(grid[_PLACES[key]]), Panel(title, image))
    for run, column in zip(runs, (0, 2), strict=False):
        axes = figure.add_subplot(grid[2, column])
        axes.plot(run.history["vary"].cpu(), label=GOALS)
        axes.set_title(figures.literal(f"{run.vary.name}, same {run.hold.name}"), fontsize=10)
        axes.set_xlabel("step", fontsize=8)
        axes.tick_params(labelsize=8)
        axes.legend(fontsize=8)
    return figure


def _maps(shown: dict, metrics: Sequence[Metric]) -> bytes | None:
    reference, rows = shown["reference"][1], []
    images = [entry for key, entry in shown.items() if key != "reference"]
    for metric in (m for m in metrics if type(m).local is not Metric.local):
        maps = torch.cat([metric.map(*_inputs(metric, image, reference)) for _, image in images])
        limits = figures.map_limits(maps, metric.map_direction)
        rows.append(
            [
                Panel(f"{t}\n{metric.name} map", m, metric.map_direction, limits)
                for (t, _), m in zip(images, maps, strict=True)
            ]
        )
    return figures.to_bytes(figures.panels(rows, 2.6)) if rows else None
