"""``torchiqa map``."""

import io
from pathlib import Path
from typing import Annotated

import typer

from torchiqa.cli import common


def map_command(
    distorted: Annotated[Path, typer.Argument(help="The image to judge.")],
    reference: Annotated[
        Path | None, typer.Argument(help="Its reference, if the metric needs one.")
    ] = None,
    metric: Annotated[
        str, typer.Option("--metric", "-m", metavar="SPEC", help="A metric or a map.")
    ] = "ssim",
    output: Annotated[
        Path, typer.Option("--output", "-o", help="A picture, or .npy for the values.")
    ] = Path("map.png"),
    figure: Annotated[
        bool, typer.Option("--figure", help="Draw the images and a colour scale beside the map.")
    ] = False,
    preset: common.Preset = None,
    background: common.Background = None,
    stored: common.Stored = False,
    untagged: common.Untagged = common.Reading.same,
    device: common.Device = "auto",
) -> None:
    """Draw a metric's local quality map. Damage is dark."""
    import numpy as np

    from torchiqa.core.checks import canonical
    from torchiqa.core.inputs import range_warnings
    from torchiqa.core.spec import split_spec
    from torchiqa.factory import list_metrics, load
    from torchiqa.io import atomic, writing
    from torchiqa.maps import MAPS
    from torchiqa.metrics.full.adm import ADM
    from torchiqa.report import figures
    from torchiqa.scoring.rows import Item
    from torchiqa.scoring.settings import Settings
    from torchiqa.scoring.stills import read_for

    common.allow_local_modules()
    (name, *pooling), options = split_spec(metric)
    is_map = canonical(name) in MAPS.keys() - set(list_metrics())
    if not pooling and (getattr(load(name), "_role", None) == "map" if ":" in name else is_map):
        metric = f"{name}+mean:{options}"
    (chosen,) = common.build_metrics([metric], preset)
    chosen.requires_grad_(False)
    if chosen.needs_reference != (reference is not None):
        raise ValueError(
            f"{chosen.name} takes {'a' if chosen.needs_reference else 'no'} reference."
        )
    paths = [path for path in (distorted, reference) if path is not None]
    if atomic.require_writable(output).resolve() in [path.resolve() for path in paths]:
        raise ValueError(f"{output} is one of the inputs. Choose another output.")
    settings = Settings(device, background=background, stored=stored, untagged=untagged.value)
    images = read_for(chosen, Item(*paths), settings)
    with range_warnings.told():
        title = f"{chosen.spec} = {chosen(*images).item():.4f}"
    row = [figures.Panel(t, i) for t, i in zip(("distorted", "reference"), images, strict=False)][
        ::-1
    ]
    kind = output.suffix.lower()[1:]
    if isinstance(chosen, ADM):
        with range_warnings.told():
            restored, additive = chosen.decouple(*images)
        parts = [
            figures.Panel("restored", restored[0]),
            figures.Panel("additive", additive[0] + 0.5),
        ]
        raw = np.stack([restored[0, 0].cpu(), additive[0, 0].cpu()])
        rows, figure = [row, parts], True
    else:
        with range_warnings.told():
            values, direction = chosen.map(*images)[0], chosen._map_direction
        raw, rows = values[0].cpu().numpy(), [[*row, figures.Panel(title, values, direction)]]
    if kind == "npy":
        buffer = io.BytesIO()
        np.save(buffer, raw)
        atomic.write_atomically(output, buffer.getvalue())
    elif figure:
        atomic.write_atomically(output, figures.to_bytes(figures.panels(rows), kind))
    else:
        limits = figures.map_limits(values, direction)
        writing.write_image(output, figures.heat_map(values, direction, limits))
        dark, bright = limits if direction else limits[::-1]
        title += f"; black is {dark:.4g} and the brightest {bright:.4g}"
    common.show(f"{output}: {title}\n")
