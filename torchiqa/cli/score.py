"""``torchiqa score``."""

import math
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from torchiqa.cli import common
from torchiqa.cli.common import say

if TYPE_CHECKING:
    from torchiqa.core.metric import Metric
    from torchiqa.scoring.rows import Row


class Format(StrEnum):
    table = "table"
    csv = "csv"
    tsv = "tsv"
    json = "json"
    xlsx = "xlsx"


_NOT_WRITTEN: tuple[str, ...] = (
    "xls",
    "xlsm",
    "ods",
    "parquet",
    "feather",
    "jsonl",
    "xml",
    "yaml",
    "yml",
    "html",
)
_NOT_WRITTEN += ("pdf", "npz", "pkl", "pt", "mat", "h5", "db", "sqlite", "gz", "zip")


class Alignment(StrEnum):
    translation = "translation"
    similarity = "similarity"
    homography = "homography"


class _Gate(NamedTuple):
    spec: str
    limit: float
    under: bool
    higher_is_better: bool


def _gate_option(word: str) -> typer.models.OptionInfo:
    return typer.Option(metavar="[SPEC=]VALUE", help=f"Exit with 3 if the mean is {word} this.")


def score(
    distorted: Annotated[Path, typer.Argument(help="An image, or a folder of images.")],
    reference: Annotated[
        Path | None,
        typer.Argument(help="An image, or a folder paired by name. None for no-reference metrics."),
    ] = None,
    metric: common.Specs = None,
    preset: common.Preset = None,
    kind: Annotated[
        Format | None,
        typer.Option("--format", help="Default: by the output's extension, or table."),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write here, not to stdout.")
    ] = None,
    suffix: Annotated[
        list[str] | None,
        typer.Option(help="Ignore this ending of names when pairing, such as _x4."),
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on with a run that was cut short.")
    ] = False,
    fail_under: Annotated[list[str] | None, _gate_option("under")] = None,
    fail_over: Annotated[list[str] | None, _gate_option("over")] = None,
    fail_each: Annotated[
        bool, typer.Option("--fail-each", help="Gate on each image, not the mean.")
    ] = False,
    align: Annotated[
        Alignment | None,
        typer.Option(help="Register each image to its reference first, and score the overlap."),
    ] = None,
    background: common.Background = "white",
    device: common.Device = "auto",
    batch_size: Annotated[int, typer.Option(min=1, help="The most images in a batch.")] = 16,
    workers: common.Workers = None,
    max_pixels: Annotated[int, typer.Option(min=1, help="Refuse larger images.")] = 250_000_000,
) -> None:
    """Score images against their references (by default with psnr and ssim)."""
    from torchiqa.io.atomic import require_writable, write_atomically
    from torchiqa.io.folders import IMAGE_SUFFIXES
    from torchiqa.io.reading import background_levels
    from torchiqa.scoring import engine, files, job, journal, pairing, sharding

    metrics = common.build_metrics(metric or ["psnr", "ssim"], preset)
    specs = [m.spec for m in metrics]
    if reference is None and (needy := [m.spec for m in metrics if m.needs_reference]):
        raise ValueError(f"{needy[0]} needs a reference. Give one, or use a metric such as piqe.")
    if align and (reference is None or any(m.data_range for m in metrics)):
        raise ValueError(
            "--align needs a reference, and images in their usual range: no data_range."
        )
    gates = [_gate(text, True, metrics, preset) for text in fail_under or []]
    gates += [_gate(text, False, metrics, preset) for text in fail_over or []]
    if resume and output is None:
        raise ValueError("--resume goes on with a run that wrote to a file. Add its -o.")
    if output is not None and output.suffix.lower() in IMAGE_SUFFIXES:
        raise ValueError(f"{output} names an image, but scores are text. Use .csv or .json.")
    ending = output.suffix.lower()[1:] if output else ""
    chosen = kind or Format.__members__.get(ending, Format.table)
    if (ending in _NOT_WRITTEN and not kind) or (chosen == "xlsx" and not output):
        raise ValueError("Give -o a name that ends in .csv, .tsv, .json, .xlsx or .txt.")
    background_levels(background)
    log = (
        journal.Journal(require_writable(output))
        if output and not output.is_char_device()
        else None
    )
    items, problems = pairing.pair_files(distorted, reference, suffix or [])
    settings = engine.Settings(
        device, batch_size, workers, max_pixels, align=align and align.value, background=background
    )
    with sharding.team() as team, common.progress_bar("Scoring", team.rank == 0) as progress:
        rows = job.run_job(items, metrics, settings, team, log, resume, progress)
    if team.rank:
        return
    for notice in dict.fromkeys(line for row in rows for line in row.notices):
        say(notice, "notice")
    for problem in (problems := problems + [line for row in rows for line in row.problems]):
        say(problem, "error")
    if any(row.scores for row in rows):
        if output and chosen == "xlsx":
            write_atomically(output, files.workbook(rows, specs))
        else:
            text = files.format_scores(rows, specs, chosen)
            write_atomically(output, text) if output else common.show(text)
        for spec, count in files.left_out(rows, specs).items():
            say(f"The mean of {spec} leaves out {count} infinite score(s).", "notice")
        if output or chosen in ("csv", "tsv"):
            say(", ".join(f"{s} {m:.6f}" for s, m in files.means(rows, specs).items()), "mean")
    if log:
        log.remove()
    failures = [line for gate in gates for line in _failures(gate, rows, fail_each)]
    for failure in failures:
        say(failure, "failed")
    if problems or failures:
        raise typer.Exit(common.BAD_FILES if problems else common.BELOW_GATE)


def _gate(text: str, under: bool, metrics: "list[Metric]", preset: str | None) -> _Gate:
    option = "--fail-under" if under else "--fail-over"
    name, _, number = text.rpartition("=")
    try:
        limit = float(number)
    except ValueError:
        raise ValueError(f"{option} takes a number, or SPEC=number, not {text!r}.") from None
    matches = metrics
    if name:
        spec = common.build_metrics([name], preset)[0].spec
        matches = [m for m in metrics if m.spec == spec] or [m for m in metrics if m.name == name]
    if len(matches) != 1:
        raise ValueError(
            f"Say which -m the gate is for, as in {option} {metrics[0].spec}={number}."
        )
    return _Gate(matches[0].spec, limit, under, matches[0].higher_is_better)


def _failures(gate: _Gate, rows: "list[Row]", each: bool) -> list[str]:
    from torchiqa.scoring.files import means

    values = {f"{row.item.distorted}:": row.scores.get(gate.spec) for row in rows}
    if not each:
        # The mean leaves infinite scores out, and the gate must not miss an infinitely bad one.
        worst = -math.inf if gate.higher_is_better else math.inf
        values = {label: value for label, value in values.items() if value == worst}
        values["the mean"] = means(rows, [gate.spec]).get(gate.spec)
    return [
        f"{label} {gate.spec} is {value:.6f}, {'under' if gate.under else 'over'} {gate.limit:g}."
        for label, value in values.items()
        if value is not None and not (value >= gate.limit if gate.under else value <= gate.limit)
    ]
