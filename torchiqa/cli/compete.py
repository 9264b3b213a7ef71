"""``torchiqa compete``."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from torchiqa.cli import common
from torchiqa.cli.rate import rank

if TYPE_CHECKING:
    from torchiqa.core.metric import Metric
    from torchiqa.evaluation.database import Database
    from torchiqa.scoring.cache import Column
    from torchiqa.scoring.engine import Settings

_REASONS = {
    "padding": "symmetric padding here, for its usual window barely sees the border and errors "
    "would hide there",
    "color": "unrounded luma here, for rounding leaves no slope to follow",
    "clip": "no clipping here, for a clipped score has no slope",
    "norm": "its 3-norm here, for its maximum has a slope at one spot only",
}


def compete(
    source: Annotated[
        Path,
        typer.Argument(
            help="An image to synthesise from; or a score file, folder or rated database to search."
        ),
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
    ratings: common.Ratings = None,
    eigen: Annotated[
        bool,
        typer.Option(
            "--eigendistortions", help="Add the changes that each metric sees most and least."
        ),
    ] = False,
    partial: Annotated[
        bool, typer.Option("--partial", help="Not needed: a search uses the images that are there.")
    ] = False,
    layout: common.Layout = None,
    high_is: common.HighIs = None,
    column: common.Columns = None,
    higher: common.Higher = None,
    lower: common.Lower = None,
    stored: common.Stored = False,
    untagged: common.Untagged = common.Reading.same,
    device: common.Device = "auto",
) -> None:
    """MAD competition: find the images that tell two or more metrics apart."""
    from torchiqa.io.folders import IMAGE_SUFFIXES
    from torchiqa.scoring.engine import Settings

    if not source.exists():
        raise ValueError(f"{source} does not exist. Check the path.")
    if source.is_file() and source.suffix.lower() in IMAGE_SUFFIXES:
        if ratings:
            rank(output, ratings)
            return
        options = {"level": level, "steps": steps, "seed": seed}
        _synthesise(
            source, output, metric or [], preset, start, device, resume, options, eigen, stored
        )
        return
    if eigen:
        raise ValueError("Eigendistortions are of one image. Give its file.")
    metrics, files = common.build_metrics(metric or [], preset), common.score_files(scores)
    given = (
        metrics,
        files,
        common.directions(higher, lower),
        Settings(device, stored=stored, untagged=untagged.value),
    )
    database = _rated(source, metrics, files, (layout, high_is, column))
    found = _scored(source, *given) if database is None else _scored_database(database, *given)
    _search(*found, output, levels, width, judges, common.score_files(ratings), database)


def _rated(
    source: Path, metrics: "list[Metric]", files: list[Path], how: tuple
) -> "Database | None":
    """The rated database that ``source`` is, unless it is a plain folder or holds the scores."""
    from torchiqa.scoring.files import read_scores

    try:
        database = common.open_database(source, *how)
    except ValueError:
        if any(how):
            raise
        return None
    if source.is_file():
        with suppress(ValueError):
            if not metrics or {m.spec for m in metrics} <= read_scores(source).columns.keys():
                return None
    elif not metrics and not files:
        return None
    return database if files and not metrics else database.with_images(partial=True)


def _scored_database(
    database: "Database",
    metrics: "list[Metric]",
    files: list[Path],
    stated: dict[str, bool],
    settings: "Settings",
) -> "tuple[list[str], list[Path], list[Column]]":
    from torchiqa.scoring import cache, imported_scores

    names = [entry.name for entry in database.entries]
    columns = imported_scores.complete_columns(files, names, stated)
    lacking = [m for m in metrics if m.spec not in [column.name for column in columns]]
    with common.progress_bar("Scoring") as progress:
        columns += cache.score_columns(database.items(), lacking, settings, progress=progress)
    return names, [entry.distorted or Path(entry.name) for entry in database.entries], columns


def _synthesise(
    source: Path,
    output: Path,
    specs: list[str],
    preset: str | None,
    start: str,
    device: str,
    resume: bool,
    options: dict,
    eigen: bool,
    stored: bool,
) -> None:
    from torchiqa.competition import eigen_report, starts, synthesis_report
    from torchiqa.competition.contender import fair_options
    from torchiqa.core.placement import pick_device
    from torchiqa.io.atomic import output_folder
    from torchiqa.io.images import read_as_seen, read_image

    metrics, notes = [], []
    for spec in specs:
        (plain,) = common.build_metrics([spec], preset)
        metrics.append(common.build_metrics([spec], preset, **fair_options(plain))[0])
        notes += [
            f"{plain.name} uses {_REASONS[key]}. "
            f"Add {key}={str(value).lower()} to its spec to undo that."
            for key, value in plain.options().items()
            if key in _REASONS and metrics[-1].options()[key] != value
        ]
    if len({built.spec for built in metrics}) < max(len(metrics), 2 - eigen):
        raise ValueError(
            "A competition needs two or more different metrics, such as -m ssim -m mse."
        )
    read = read_image if stored else read_as_seen
    reference = read(source).to(pick_device(device))
    if start.lower() not in starts.DEFAULT_LEVELS and not Path(start).exists():
        raise ValueError(f"--start is noise, blur, jpeg or a file, and there is no file {start}.")
    begun = start if start.lower() in starts.DEFAULT_LEVELS else read(start)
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
    if len(metrics) == 1:
        report.title, report.blocks = "Eigendistortions", []
    if eigen:
        report.blocks += eigen_report.blocks(
            reference, metrics, output, options["steps"], options["seed"]
        )
    common.show("\n".join(table.plain() for table in report.tables))
    for note in report.notes[len(problems) :]:
        common.say(note, "notice")
    report.notes[:0] = notes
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
    from torchiqa.scoring import cache, imported_scores, pairing
    from torchiqa.scoring.files import read_scores

    if source.is_file():
        files, source = [source, *files], source.parent
    elif not files and not (source / "manifest.csv").exists():
        files = [path for path in (source / "scores.csv", source / "scores.json") if path.exists()][
            :1
        ]
    if files:
        names = read_scores(files[0]).names or []
        columns = imported_scores.complete_columns(files, names, stated)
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
    ratings: list[Path],
    database: "Database | None",
) -> None:
    from torchiqa.competition import search, search_report, study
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
    trials, notes = study.of_attacks(pairs, names, paths), list(database.notes if database else [])
    rated: list | None = study.read_votes(ratings, trials) if ratings else None
    if database and not ratings and database.higher_is_better is not None:
        people = search.percentiles(database.scores * (1 if database.higher_is_better else -1))
        rated = [people[pair.best] - people[pair.worst] for pair in pairs]
        notes.append(
            "Nobody rated these pairs. Each one's rating is the gap between its images' "
            f"percentile ranks in the ratings of {database.name}."
        )
    for note in notes:
        common.say(note, "notice")
    report = search_report.build_report(names, paths, columns, qualities, pairs, rated)
    report.notes += notes
    report.notes.append(
        f"The common scale is {f'that of {judges.name}' if judges else 'the percentile rank'}."
    )
    sheet, text = output_folder(output) / "to-rate.csv", study.sheet(trials)
    study.save(output, trials)
    if not sheet.exists():
        write_atomically(sheet, text)
    elif not ratings and sheet.read_bytes() != text.encode("utf-8", "surrogateescape"):
        common.say(
            f"{sheet} may hold ratings, so it was kept. Remove it to get a new sheet.", "notice"
        )
    common.show(report.tables[0].plain())
    common.say(report.write(output), "report")
