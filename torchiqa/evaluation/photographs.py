"""Which files show one photograph, so that no split or resample separates them."""

import functools
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch.nn.functional as F
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from torchiqa.io import images as image_files
from torchiqa.io.folders import name_key
from torchiqa.io.writing import to_uint8
from torchiqa.scoring.imported_scores import name_parts
from torchiqa.scoring.settings import default_workers

_SIDE = 24
_ALIKE = 0.75
"""The least correlation between the sketches of two copies. Among the references of LIVE, CSIQ,
TID2013 and Toyama, different photographs reach 0.4, and a copy at JPEG quality 10 keeps 0.99."""
_AT_ONCE = 2**24
"""Pairs of sketches that are compared in one product."""


class Source(NamedTuple):
    """What stands for an image's photograph: its reference or, if it has none, itself."""

    name: str
    path: Path | None
    is_reference: bool


class _Look(NamedTuple):
    digest: str
    sketch: np.ndarray
    """The detail of a grey thumbnail, with a sum of squares of 1; or zeros, if it is flat."""


def number_photographs(sources: Sequence[Source]) -> np.ndarray:
    """A number from 0 for each source, which copies share. They are in the order of the names.

    Files are judged by their content, so a copy may be renamed, saved again, resized, grey,
    mirrored or turned. Where a file is absent or unreadable, its name decides.
    """
    distinct = sorted(set(sources), key=lambda source: (name_key(source.name), str(source.path)))
    with ThreadPoolExecutor(default_workers()) as pool:
        looks = list(pool.map(_look, [source.path for source in distinct]))
    links = np.array([*_same_label(distinct, looks), *_same_sketch(looks)], int).reshape(-1, 2)
    graph = sparse.coo_array((np.ones(len(links)), tuple(links.T)), shape=(len(distinct),) * 2)
    numbers = dict(zip(distinct, connected_components(graph, directed=False)[1], strict=True))
    return np.array([numbers[source] for source in sources], int)


def _look(path: Path | None) -> _Look | None:
    if path is None or not path.is_file():
        return None
    status = path.stat()
    return _read_look(path.absolute(), (status.st_size, status.st_mtime_ns, status.st_ctime_ns))


@functools.lru_cache(2**15)
def _read_look(path: Path, status: tuple[int, ...]) -> _Look | None:
    """``status`` is only a part of the cache's key."""
    try:
        decoded = image_files.decode(path)
        image = to_uint8(image_files.as_seen(decoded))
    except image_files.ImageError:
        return None
    small = F.interpolate(image[None], (_SIDE, _SIDE), mode="bilinear", antialias=True)
    grey = small[0].float().mean(0).numpy()
    detail = grey - ndimage.gaussian_filter(grey, 1.5)
    if detail.std() < 0.1:
        return _Look(decoded.digest, np.zeros_like(detail))
    return _Look(decoded.digest, detail / np.linalg.norm(detail))


def _same_label(
    sources: Sequence[Source], looks: Sequence[_Look | None]
) -> Iterator[tuple[int, int]]:
    """Pairs with the same bytes; and, if one cannot be read, with the same name."""
    stems = {name_parts(source.name)[0] for source in sources if source.is_reference}
    members: dict[Hashable, list[int]] = defaultdict(list)
    for index, (source, look) in enumerate(zip(sources, looks, strict=True)):
        # One reference may lie in several folders. But if all have one name, folders tell them.
        parts = name_parts(source.name)
        members[parts[:1] if source.is_reference and len(stems) > 1 else parts].append(index)
        if look:
            members[look.digest].append(index)
    for label, indices in members.items():
        if isinstance(label, str) or any(looks[index] is None for index in indices):
            yield from ((indices[0], index) for index in indices[1:])


def _same_sketch(looks: Sequence[_Look | None]) -> Iterator[tuple[int, int]]:
    known = {index: look.sketch for index, look in enumerate(looks) if look}
    if not known:
        return
    indices, sketches = np.array(list(known)), np.stack(list(known.values()))
    upright, step = sketches.reshape(len(known), -1), max(_AT_ONCE // len(known), 1)
    for first in range(0, len(known), step):
        some, earlier = sketches[first : first + step], upright[: first + step]
        alike = np.zeros((len(some), len(earlier)), bool)
        for side in (some, some[:, ::-1]):
            for turns in range(4):
                turned = np.rot90(side, turns, (1, 2)).reshape(len(some), -1)
                alike |= turned @ earlier.T >= _ALIKE
        rows, columns = alike.nonzero()
        yield from zip(indices[first + rows].tolist(), indices[columns].tolist(), strict=True)
