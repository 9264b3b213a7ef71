"""``torchiqa score``, on video."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from torchiqa.cli import common
from torchiqa.cli.common import say
from torchiqa.cli.gates import Gate, finish

if TYPE_CHECKING:
    from torchiqa.core.metric import Metric
    from torchiqa.scoring.engine import Settings
    from torchiqa.scoring.journal import Journal

TOOLS = ("libvmaf", "ffmpeg")
"""Presets that give another program's numbers."""
_SUFFIXES = (
    ".y4m .yuv .mp4 .m4v .mov .mkv .webm .avi .ts .m2ts .mts .mxf .mpg .mpeg .m2v .flv .wmv .ogv "
    ".nut .ivf .obu .264 .h264 .265 .h265 .hevc .266 .vvc .3gp .dv .vob .mj2"
)


class Options(NamedTuple):
    size: str | None
    pixel_format: str | None
    frames: int | None
    offset: int
    resize: bool
    matrix: str | None
    features: bool
    plot: Path | None


class Target(NamedTuple):
    output: Path | None
    kind: str
    journal: "Journal | None"
    resume: bool


def are_videos(
    distorted: Path, reference: Path | None, options: Options, preset: str | None, for_images: Any
) -> bool:
    """By their endings. It refuses the flags of the other kind of file."""
    paths = [path for path in (distorted, reference) if path]
    if any(path.suffix.lower() in _SUFFIXES.split() and not path.is_dir() for path in paths):
        if for_images or any(path.is_dir() for path in paths):
            raise ValueError("Video is scored as two files, without --align or --suffix.")
        return True
    flags = [f"--{key.replace('_', '-')}" for key, value in options._asdict().items() if value]
    if flags := flags + [f"--preset {preset}"] * (str(preset).lower() in TOOLS):
        raise ValueError(f"{flags[0]} is for video, such as .y4m, .yuv or .mp4. Leave it out.")
    return False


def score(
    paths: list[Path],
    metrics: "list[Metric]",
    tool: str | None,
    options: Options,
    settings: "Settings",
    target: Target,
    gates: list[Gate],
    fail_each: bool,
) -> None:
    from torchiqa.core.placement import pick_device
    from torchiqa.io.atomic import require_writable, write_atomically
    from torchiqa.scoring import sharding
    from torchiqa.video import clips, job, pairing, planes, results

    for written in filter(None, (target.output, options.plot)):
        if written.suffix.lower() in _SUFFIXES.split() or written.resolve() in map(
            Path.resolve, paths
        ):
            raise ValueError(f"{written} names a video. Choose another output.")
    if options.plot and require_writable(options.plot).suffix.lower() not in (
        ".png",
        ".pdf",
        ".svg",
    ):
        raise ValueError("Give --plot a name that ends in .png, .pdf or .svg.")
    opened = [
        clips.open_clip(p, options.size, options.pixel_format, bool(options.frames)) for p in paths
    ]
    for clip in opened:
        if clip.count and clip.layout.width * clip.layout.height > settings.max_pixels:
            raise ValueError(f"The frames of {clip.path} are too large. Raise --max-pixels.")
    paired = pairing.pair(opened, options.frames, options.offset, options.resize)
    scorer = planes.Scorer(metrics, paired, tool, options.matrix, pick_device(settings.device))
    with sharding.team() as team, common.progress_bar("Scoring", team.rank == 0) as progress:
        for notice in () if team.rank else (*paired.notices, *scorer.notices()):
            say(notice, "notice")
        frames = job.run(paired, scorer, settings, team, target.journal, target.resume, progress)
    if team.rank:
        return
    found = results.Results(paired, scorer, frames, options.features)
    content = found.formatted(target.kind)
    write_atomically(target.output, content) if target.output else common.show(str(content))
    if options.plot:
        write_atomically(options.plot, found.plot(options.plot.suffix.lower()[1:]))
    for line in (
        found.summary().splitlines() if target.output or target.kind in ("csv", "tsv") else ()
    ):
        say(line)
    for name, count in found.left_out.items():
        say(f"The means of {name} leave out {count} infinite score(s).", "notice")
    for problem in paired.problems:
        say(problem, "error")
    if target.journal:
        target.journal.remove()
    failures = []
    for gate in gates:
        name = found.groups[gate.spec][0]
        scores = dict(zip((f"frame {n}" for n in found.numbers), found.columns[name], strict=True))
        failures += gate.failures(scores, found.pooled[name]["mean"], fail_each)
    finish(paired.problems, failures)
