"""Make an exploration folder: each pristine image under four distortions at five levels.

Format 1: a subfolder per source, ``manifest.csv`` (distorted, reference, type, level), and
``exploration.json`` with the version and seed. A finished subfolder has ``source.sha256``.
"""

import hashlib
import json
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from torchiqa.core import checks
from torchiqa.io import distortions
from torchiqa.io import images as image_files
from torchiqa.io.atomic import PathLike, output_folder, write_atomically
from torchiqa.io.documents import read_json
from torchiqa.io.folders import find_images, name_key
from torchiqa.io.tables import to_csv
from torchiqa.io.writing import to_uint8, write_image
from torchiqa.scoring.job import Progress
from torchiqa.scoring.settings import default_workers

VERSION = 1
_STEPS = [(kind, level) for kind in distortions.LEVELS for level in range(1, 6)]


def _file_name(kind: str, level: int) -> str:
    return f"{kind}_{level}.{'jpg' if kind == 'jpeg' else 'png'}"


def generate(
    pristine: PathLike,
    output: PathLike,
    seed: int = 0,
    workers: int | None = None,
    progress: Progress | None = None,
) -> list[str]:
    """Distort images, skipping finished work. It gives a line for each bad file.

    Args:
        pristine: An image, or a folder.
        output: The folder to fill.
        seed: With an image's name, it decides that image's noise.
        workers: How many threads to use.
        progress: Called with (done, total).
    """
    checks.require_integer("seed", seed)
    pristine, output = Path(pristine), Path(output)
    if pristine.resolve() == output.resolve():
        raise ValueError(f"{output} holds the pristine images. Choose another output folder.")
    sources = _sources(pristine, output)
    _claim(output_folder(output), seed)
    rows: list[list] = [["distorted", "reference", "type", "level"]]
    problems, pool = [], ThreadPoolExecutor(workers or default_workers())
    try:
        jobs = {
            name: pool.submit(_distort, path, output, name, seed) for name, path in sources.items()
        }
        for done, (name, job) in enumerate(jobs.items(), 1):
            try:
                for notice in job.result():
                    warnings.warn(notice, stacklevel=2)
            except image_files.ImageError as error:
                problems.append(str(error))
            else:
                reference = f"{name}/pristine.png"
                rows.append([reference, reference, "pristine", 0])
                rows += [[f"{name}/{_file_name(*step)}", reference, *step] for step in _STEPS]
            if progress:
                progress(done, len(jobs))
    finally:
        pool.shutdown(cancel_futures=True)
    if len(rows) > 1:
        write_atomically(output / "manifest.csv", to_csv(rows))
    return problems


def _sources(pristine: Path, output: Path) -> dict[str, Path]:
    if (
        pristine / "pristine_images"
    ).is_dir():  # The published download also holds code and samples.
        pristine = pristine / "pristine_images"
    files = find_images(pristine) if pristine.is_dir() else [pristine] * pristine.is_file()
    files = [
        path
        for path in files
        if not path.resolve().is_relative_to(output.resolve()) or path == pristine
    ]
    if not files:
        raise ValueError(f"{pristine} holds no images. Check the path.")
    names = [path.relative_to(pristine if pristine.is_dir() else pristine.parent) for path in files]
    stems = Counter(name_key(str(name.with_suffix(""))) for name in names)
    return {
        (
            name if stems[name_key(str(name.with_suffix("")))] > 1 else name.with_suffix("")
        ).as_posix(): path
        for name, path in zip(names, files, strict=True)
    }


def _claim(output: Path, seed: int) -> None:
    path = output / "exploration.json"
    wanted = {"format": "torchiqa-exploration", "version": VERSION, "seed": seed}
    if not path.exists():
        if (output / "manifest.csv").exists():
            raise ValueError(f"{output} holds another manifest.csv. Choose another output folder.")
        write_atomically(path, json.dumps(wanted) + "\n")
        return
    found = read_json(path)
    if not isinstance(found, dict) or any(
        type(found.get(k)) is not int for k in ("version", "seed")
    ):
        raise ValueError(f"{path} is damaged. Choose another output folder.")
    if found["version"] > VERSION:
        raise ValueError(f"{path} is from a newer torchiqa. Upgrade to go on with it.")
    if found["seed"] != seed:
        raise ValueError(
            f"{output} was begun with seed {found['seed']}. Use that seed, or another folder."
        )


def _distort(source: Path, output: Path, name: str, seed: int) -> list[str]:
    folder, digest = output / name, hashlib.sha256(source.read_bytes()).hexdigest()
    mark = folder / "source.sha256"
    paths = [folder / "pristine.png", *(folder / _file_name(*step) for step in _STEPS)]
    if (
        mark.exists()
        and mark.read_bytes() == digest.encode()
        and all(path.exists() for path in paths)
    ):
        return []
    if not digest.startswith((decoded := image_files.decode(source)).digest):
        raise image_files.ImageError(f"{source}: it changed while it was read. Run this again.")
    image = to_uint8(image_files.as_seen(decoded))
    folder.mkdir(parents=True, exist_ok=True)
    mark.unlink(missing_ok=True)
    write_image(paths[0], image, compress_level=1)
    generator = np.random.default_rng([seed, *name.encode("utf-8", "surrogateescape")])
    for path, (kind, level) in zip(paths[1:], _STEPS, strict=True):
        if kind == "jpeg":
            write_atomically(
                path, distortions.jpeg_bytes(image, int(distortions.LEVELS[kind][level - 1]))
            )
        else:
            write_image(path, distortions.distort(image, kind, level, generator), compress_level=1)
    write_atomically(mark, digest)
    return decoded.notices_as_one_picture("white")
