"""``torchiqa compete``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from torchiqa.cli import common

if TYPE_CHECKING:
    from torchiqa.core.metric import Metric
    from torchiqa.scoring.cache import Column
    from torchiqa.scoring.engine import Settings

_REASONS = {
    "padding": "symmetric padding here, for its usual window barely sees the border and errors "
    "would hide there",
    "color": "unrounded luma here, for rounding leaves no slope to follow",
}


def compete(
    source: Annotated[
        Path,
        typer.Argument(help="An image to synthesise from; or a score file or folder to search."),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for the images and the page.")
    ] = Path("report"),
    metric: common.Specs = None,
    preset: common.Preset = None,
    start: Annotated[
        str, typer.Option(help="noise, blur, jpeg, or your own distorted image.")
    ] = "noise",
    level: Annotated[
        float | None, typer.Option(help="Noise σ of 255 (32), blur σ (2) or JPEG quality (10).")
    ] = None,
    steps: Annotated[int, typer.Option(min=1, help="The most steps for each image.")] = 300,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the noise.")] = 0,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the runs saved in the folder.")
    ] = False,
    scores: common.ScoreFiles = None,
    levels: Annotated[int, typer.Option(min=1, help="Search: the defender's quality levels.")] = 6,
    width: Annotated[
        float, typer.Option(min=0, help="Search: a level's half-width, out of 100.")
    ] = 9,
    judges: Annotated[
        Path | None, typer.Option(help="Search: a judges.json whose logistics give the scale.")
    ] = None,
    ratings: Annotated[Path | None, typer.Option(help="Search: the filled-in to-rate.csv.")] = None,
    higher: common.Higher = None,
    lower: common.Lower = None,
    device: common.Device = "auto",
) -> None:
    """MAD competition: find the images that tell two or more metrics apart."""
    from torchiqa.io.folders import IMAGE_SUFFIXES
    from torchiqa.scoring.engine import Settings

    if not source.exists():
        raise ValueError(f"{source} does not exist. Check the path.")
    if source.is_file() and source.suffix.lower() in IMAGE_SUFFIXES:
        options = {"level": level, "steps": steps, "seed": seed}
        _synthesise(source, output, metric or [], preset, start, device, resume, options)
        return
    stated = common.directions(higher, lower)
    found = _scored(
        source,
        common.build_metrics(metric or [], preset),
        common.score_files(scores),
        stated,
        Settings(device),
    )
    _search(*found, output, levels, width, judges, ratings)


def _synthesise(
    source: Path,
    output: Path,
    specs: list[str],
    preset: str | None,
    start: str,
    device: str,
    resume: bool,
    options: dict,
) -> None:
    from torchiqa.competition import starts, synthesis_report
    from torchiqa.competition.contender import fair_options
    from torchiqa.io.atomic import output_folder
    from torchiqa.io.reading import read_image
    from torchiqa.scoring.engine import pick_device

    metrics, notes = [], []
    for spec in specs:
        (plain,) = common.build_metrics([spec], preset)
        metrics.append(common.build_metrics([spec], preset, **fair_options(plain))[0])
        notes += [
            f"{plain.name} uses {_REASONS[key]}. Add {key}={value} to its spec to undo that."
            for key, value in plain.options().items()
            if key in _REASONS and metrics[-1].options()[key] != value
        ]
    if len({built.spec for built in metrics}) < max(len(metrics), 2):
        raise ValueError(
            "A competition needs two or more different metrics, such as -m ssim -m mse."
        )
    reference = read_image(source).to(pick_device(device))
    if start.lower() not in starts.DEFAULT_LEVELS and not Path(start).exists():
        raise ValueError(f"--start is noise, blur, jpeg or a file, and there is no file {start}.")
    begun = start if start.lower() in starts.DEFAULT_LEVELS else read_image(start)
    for note in notes:
        common.say(note, "notice")
    with common.progress_bar("Synthesising") as progress:
        report, problems = synthesis_report.compete(
            reference,
            metrics,
            output_folder(output),
            resume,
            start=begun,
            progress=progress,
            **options,
        )
    report.notes[:0] = notes
    common.show(report.tables[0].plain())
    common.say(report.write(output), "report")
    for problem in problems:
        common.say(problem, "error")
    if problems:
        raise typer.Exit(common.BAD_FILES)


def _scored(
    source: Path,
    metrics: "list[Metric]",
    files: list[Path],
    stated: dict[str, bool],
    settings: "Settings",
) -> "tuple[list[str], list[Path], list[Column]]":
    """Names, paths and scores: from score files, or by scoring a folder."""
    from torchiqa.exploration.study import read_collection
    from torchiqa.scoring import cache, outside, pairing
    from torchiqa.scoring.files import read_scores

    if source.is_file():
        files, source = [source, *files], source.parent
    elif not files and not (source / "manifest.csv").exists():
        files = [path for path in (source / "scores.csv", source / "scores.json") if path.exists()][
            :1
        ]
    if files:
        names = read_scores(files[0]).names or []
        columns = outside.complete_columns(files, names, stated)
        wanted = [built.spec for built in metrics]
        if missing := set(wanted) - {column.name for column in columns}:
            raise ValueError(
                f"{files[0]} has no column {min(missing)}. Score it first, or leave out -m."
            )
        paths = [Path(name) if Path(name).exists() else source / name for name in names]
        return names, paths, [column for column in columns if column.name in wanted or not wanted]
    if (source / "manifest.csv").exists():
        collection = read_collection(source)
        names, items = collection.names, collection.items
    else:
        items = pairing.pair_files(source, None)[0]
        names = [str(item.distorted.relative_to(source)) for item in items]
    with common.progress_bar("Scoring") as progress:
        return (
            names,
            [item.distorted for item in items],
            cache.score_columns(items, metrics, settings, progress=progress),
        )


def _search(
    names: list[str],
    paths: list[Path],
    columns: "list[Column]",
    output: Path,
    levels: int,
    width: float,
    judges: Path | None,
    ratings: Path | None,
) -> None:
    from torchiqa.competition import search, search_report
    from torchiqa.exploration.judges import load_judges
    from torchiqa.io.atomic import output_folder, write_atomically

    if judges:
        curves = {judge.spec: judge.curve for judge in load_judges(judges)}
        if missing := [column.name for column in columns if column.name not in curves]:
            raise ValueError(
                f"{judges} has no logistic for {missing[0]}. Fit one with explore "
                "--fit-judges --judge."
            )
        qualities = {column.name: curves[column.name](column.scores) for column in columns}
    else:
        qualities = {column.name: search.percentiles(column.quality()) for column in columns}
    pairs = search.attacks(qualities, levels, width)
    if not pairs:
        raise ValueError("No level holds two images. Use more images, or a larger --width.")
    rated = search_report.read_ratings(ratings, pairs, names) if ratings else None
    report = search_report.build_report(names, paths, columns, qualities, pairs, rated)
    report.notes.append(
        f"The common scale is {f'that of {judges.name}' if judges else 'the percentile rank'}."
    )
    sheet, text = output_folder(output) / "to-rate.csv", search_report.rating_sheet(pairs, names)
    if not sheet.exists():
        write_atomically(sheet, text)
    elif not ratings and sheet.read_bytes() != text.encode("utf-8", "surrogateescape"):
        common.say(
            f"{sheet} may hold ratings, so it was kept. Remove it to get a new sheet.", "notice"
        )
    common.show(report.tables[0].plain())
    common.say(report.write(output), "report")
