"""Fetch the authors' NIQE, BRISQUE and VMAF files into torch's cache, from pinned commits."""

import hashlib
import os
import sys
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import torch

from torchiqa.io.atomic import write_atomically
from torchiqa.models.transfer import Limits, retrieve

HOST = "https://raw.githubusercontent.com"
MODEL_LIMITS = Limits(seconds=60, size=2**24)
_NOTICE = (
    "The {metric} model is copyright The University of Texas at Austin. It may be used, copied, "
    "changed and distributed for any purpose, free of charge and with no warranty, if its whole "
    "notice goes with each copy. Publications must credit the Laboratory for Image and Video "
    "Engineering and the Center for Perceptual Systems, and cite the paper. The whole notice is in "
    "the readme of https://github.com/{repository}."
)

_NETFLIX = (
    "The VMAF model is copyright 2020 Netflix, Inc., under the BSD-2-Clause-Patent licence, whose "
    "text is in the file LICENSE of https://github.com/{repository}."
)


class Pinned(NamedTuple):
    repository: str
    commit: str
    digests: dict[str, str]
    notice: str = _NOTICE


PINNED = {
    "brisque": Pinned(
        "utlive/BRISQUE",
        "2e2a5ac04cd4b73ac0f5867de5b974581fa2d4d2",
        {
            "MATLAB/allmodel": "8b04d6045f1b27261610c8ab1730fdcc14ec80bfab0f1ab5f703bbc2927314de",
            "MATLAB/allrange": "e47d753d96b631e1aa2dbac8c4e51ade767f2def8ce678c7130b6b3f90ee915f",
        },
    ),
    "niqe": Pinned(
        "utlive/niqe",
        "d80aead297ff48b0254c39806f3a277b3ecbfc8d",
        {"modelparameters.mat": "fa2aa4d12dd9595c3fb6bf8b4e1a15c79d5d1469238d0901c88dead195be578d"},
    ),
}
_DIGESTS = {
    "vmaf_v0.6.1": "5950d61fa1f861bd45d8149d80539ed9f3376cfc2495b8f0fa8e9f57cb131ee3",
    "vmaf_v0.6.1neg": "1fcda193aaa2a3136471b7516b3c5dc344546c05fcde2d58609f8c60a2387392",
    "vmaf_4k_v0.6.1": "73b187001309703c89d57cf58baab01660bd11e4ea6fac62bc064c5f5da6dac8",
}
_COMMIT = "f85a853692a8c730d0270cd733c8bb30b5b93b7c"
VMAF = {
    name: Pinned("Netflix/vmaf", _COMMIT, {f"model/{name}.json": digest}, _NETFLIX)
    for name, digest in _DIGESTS.items()
}


def fetch(metric: str) -> Path:
    """The folder that holds the checked files. ``TORCHIQA_MIRROR`` replaces the host."""
    pinned, folder = (PINNED | VMAF)[metric], Path(torch.hub.get_dir()) / "torchiqa" / metric
    host = os.environ.get("TORCHIQA_MIRROR", HOST).rstrip("/")
    urls = {name: f"{host}/{pinned.repository}/{pinned.commit}/{name}" for name in pinned.digests}
    paths = {name: folder / PurePosixPath(name).name for name in urls}
    lacking = [name for name, path in paths.items() if not _holds(path, pinned.digests[name])]
    for name in lacking:
        try:
            retrieve(urls[name], paths[name], pinned.digests[name], MODEL_LIMITS)
        except OSError as error:
            raise ValueError(
                f"Cannot download the authors' {metric} model ({error}). Put "
                f"{' and '.join(urls.values())} in {folder}, or give model=PATH."
            ) from error
    if lacking:
        notice = pinned.notice.format(metric=metric.upper(), repository=pinned.repository)
        write_atomically(folder / "NOTICE", notice + "\n")
        print(notice, file=sys.stderr)
    return folder


def _holds(path: Path, digest: str) -> bool:
    return path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == digest
