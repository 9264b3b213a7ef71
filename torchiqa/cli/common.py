"""Options and behaviour that the commands share."""

import functools
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from torchiqa.core.metric import Metric

BAD_FILES, BAD_USE, BELOW_GATE = 1, 2, 3

Specs = Annotated[
    list[str] | None,
    typer.Option(
        "--metric",
        "-m",
        metavar="SPEC",
        help="A metric, such as ssim or gms+dd:alpha=0.3. Repeat for more.",
    ),
]
Preset = Annotated[str | None, typer.Option(help="Add this preset to each metric, such as paper.")]
Device = Annotated[str, typer.Option(help="cpu, cuda, or auto for the GPU where there is one.")]
Workers = Annotated[int | None, typer.Option(min=1, help="Threads to use. Default: one per core.")]


def say(message: object, label: str = "") -> None:
    """One line on stderr."""
    text = " ".join(str(message).splitlines()).encode("utf-8", "backslashreplace").decode()
    print(f"{label}: {text}" if label else text, file=sys.stderr)


def show(text: str) -> None:
    """Text on stdout, whatever names it holds and whatever the terminal's encoding."""
    encoding = sys.stdout.encoding or "utf-8"
    sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))


def plainly(command: Callable) -> Callable:
    """Turn a user's mistake into one line and a status, and warnings into plain lines."""

    @functools.wraps(command)
    def run(*arguments: Any, **options: Any) -> None:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(message, "notice")
            try:
                command(*arguments, **options)
            except BrokenPipeError:
                raise
            except (ValueError, OSError, ImportError) as error:
                if os.environ.get("TORCHIQA_TRACEBACK"):
                    raise
                known = isinstance(error, OSError) and error.filename
                say(f"{error.filename}: {error.strerror}." if known else error, "error")  # type: ignore[union-attr]
                raise typer.Exit(BAD_USE) from None

    return run


def build_metrics(specs: Sequence[str], preset: str | None, **defaults: Any) -> "list[Metric]":
    """The metrics of ``-m``, without repeats."""
    from torchiqa.metrics.registry import resolve

    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # An outside metric may be a file in the current folder.
    if preset:
        defaults["preset"] = preset
    metrics = [resolve(spec, **defaults) for spec in specs]
    for metric in metrics:
        if metric.video or metric.volume:
            raise ValueError(f"{metric.spec}: files are single images. Leave out video and volume.")
        metric.prepare()
    return list({metric.spec: metric for metric in metrics}.values())


@contextmanager
def progress_bar(label: str, shown: bool = True) -> Iterator[Callable[[int, int], None]]:
    """A bar on stderr, driven by calls with (done, total)."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, disable=not shown, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None, visible=False)
        yield lambda done, total: bar.update(task, completed=done, total=total, visible=True)
