"""``torchiqa evaluate``."""

from pathlib import Path
from typing import Annotated

import typer

from torchiqa.cli import common


def evaluate(
    databases: Annotated[
        list[Path], typer.Argument(help="Folders of rated databases, or manifests.")
    ],
    metric: common.Specs = None,
    scores: common.ScoreFiles = None,
    output: common.ReportFolder = None,
    preset: common.Preset = None,
    baseline: Annotated[
        str | None, typer.Option(help="Show each metric's gain over this one.")
    ] = None,
    maps: Annotated[
        list[str] | None, typer.Option(help="Maps for a grid, such as ssim,gms.")
    ] = None,
    poolings: Annotated[
        list[str] | None, typer.Option(help="Poolings for a grid, such as mean,sd,ht.")
    ] = None,
    sweep: Annotated[
        list[str] | None,
        typer.Option(help="Vary an option: alpha=0:1:0.1 or c=0.7,0.8. Repeat for a grid."),
    ] = None,
    logistic: Annotated[int, typer.Option(min=4, max=5, help="The logistic's parameters.")] = 5,
    bootstrap: Annotated[
        int, typer.Option(min=0, help="Resamples for the confidence limits.")
    ] = 1000,
    partial: common.Partial = False,
    layout: common.Layout = None,
    high_is: common.HighIs = None,
    higher: common.Higher = None,
    lower: common.Lower = None,
    cache: common.Cache = True,
    device: common.Device = "auto",
    workers: common.Workers = None,
) -> None:
    """Measure how well metrics agree with human ratings."""
    from torchiqa.evaluation import reporting, study
    from torchiqa.evaluation import sweep as sweeping
    from torchiqa.io.atomic import output_folder
    from torchiqa.report.page import Table
    from torchiqa.scoring.engine import Settings

    metrics, sweeps = common.build_metrics(metric or [], preset), []
    if bool(maps) != bool(poolings):
        raise ValueError("A grid needs both --maps and --poolings.")
    if sweep:
        sweeps.append(sweeping.over_options(metrics, sweep))
    if maps and poolings:
        sweeps.append(
            sweeping.grid(
                ",".join(maps).split(","),
                ",".join(poolings).split(","),
                **({"preset": preset} if preset else {}),
            )
        )
    metrics += [cell for family in sweeps for cell in (*family.cells.values(), *family.others)]
    if baseline and not scores:
        metrics.append(common.build_metrics([baseline], preset)[0])
    loaded = [common.open_database(path, layout, high_is) for path in databases]
    if output:
        output_folder(output)
    with common.progress_bar("Scoring") as progress:
        found = study.evaluate(
            loaded,
            metrics,
            common.score_files(scores),
            directions=common.directions(higher, lower),
            partial=partial,
            parameters=logistic,
            resamples=bootstrap,
            settings=Settings(device, workers=workers, share=bool(sweeps)),
            cache=cache,
            progress=progress,
        )
    if baseline and baseline not in found.metrics:
        baseline = common.build_metrics([baseline], preset)[0].spec
        if baseline not in found.metrics:
            raise ValueError(f"The baseline {baseline} was not scored. Add it with -m.")
    for note in dict.fromkeys(found.notes):
        common.say(note, "notice")
    table = reporting.overall_table(found, baseline)
    header, *rows = ([*row[:10], *row[12:]] for row in (table.header, *table.rows))
    common.show(Table("", table.title, header, rows).plain())
    if output:
        reporting.write_scores(found, output)
        common.say(reporting.build_report(found, baseline, sweeps).write(output), "report")
