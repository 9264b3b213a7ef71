"""``torchiqa fit``."""

from pathlib import Path
from typing import Annotated

import typer

from torchiqa.cli import common


def fit(
    name: Annotated[
        str, typer.Argument(metavar="SPEC", help="The metric, such as brisque or niqe.")
    ],
    data: Annotated[
        Path,
        typer.Argument(
            help="A rated database or manifest; pristine photographs for niqe, il_niqe, qac, lpsi."
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The model file to write.")],
    preset: common.Preset = None,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the split and of any noise.")] = 0,
    partial: common.Partial = False,
    layout: common.Layout = None,
    high_is: common.HighIs = None,
    device: common.Device = "auto",
    workers: common.Workers = None,
) -> None:
    """Fit a metric's model on human ratings, or on pristine photographs."""
    from torchiqa import fitting
    from torchiqa.factory import create, resolve
    from torchiqa.fitting.pristine import FITS
    from torchiqa.io.atomic import require_writable
    from torchiqa.models.learned import Modelled
    from torchiqa.scoring.engine import Settings

    metric = resolve(name, **({"preset": preset} if preset else {}))
    if not isinstance(metric, Modelled):
        raise ValueError(f"{metric.name} has nothing to fit. Choose one such as brisque or niqe.")
    if require_writable(output).resolve() == data.resolve():
        raise ValueError(f"{output} is the data. Choose another output.")
    settings = Settings(device, workers=workers)
    with common.progress_bar("Measuring") as progress:
        if metric.name in FITS:
            model = fitting.fit_pristine(metric, data, seed, settings, progress)
        else:
            database = common.open_database(data, layout, high_is).with_images(partial)
            model = fitting.fit_rated(metric, database, seed, settings, progress)
    model.save(output)
    facts = model.provenance
    common.show(f"Fitted {metric.name} on {facts['images']} images of {facts['data']}.\n")
    if "held_out" in facts:
        common.show(
            f"Held-out SRCC: {facts['held_out_srcc']:.4f}, on {facts['held_out_images']} images of "
            f"{len(facts['held_out'])} references that neither the search nor that fit saw.\n"
        )
    if facts.get("mirrored"):
        better = "higher" if metric.higher_is_better else "lower"
        common.show(f"The ratings were mirrored within their range, so that {better} is better.\n")
    common.show(f"Use it with -m {create(metric.spec, model=output).spec}\n")
