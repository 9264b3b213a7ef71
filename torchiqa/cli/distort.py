"""``torchiqa distort``."""

from pathlib import Path
from typing import Annotated

import typer

from torchiqa.cli import common


def distort(
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder to fill. A second run resumes.")
    ],
    pristine: Annotated[
        Path | None, typer.Argument(help="An image, or a folder of pristine images.")
    ] = None,
    bundled: Annotated[
        bool, typer.Option("--bundled", help="Use the photographs that come with torchiqa.")
    ] = False,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the noise.")] = 0,
    workers: common.Workers = None,
) -> None:
    """Make the Waterloo distortions: blur, noise, JPEG and JPEG 2000, at five levels each."""
    from torchiqa import data
    from torchiqa.exploration.generator import generate

    if bundled == (pristine is not None):
        raise ValueError("Give a folder of pristine images, or --bundled.")
    with common.progress_bar("Distorting") as progress:
        problems = generate(pristine or data.FOLDER, output, seed, workers, progress)
    for problem in problems:
        common.say(problem, "error")
    if problems:
        raise typer.Exit(common.BAD_FILES)
    common.say(output / "manifest.csv", "manifest")
