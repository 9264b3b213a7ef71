"""What the stages of ``make gpu-check`` share. A stage yields the rows of a ``Plan``."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch

import torchiqa
from benchmarks import offline, timing

HEADLINE = {
    "SSIM": "ssim",
    "L1 + SSIM": {"l1": 0.8, "ssim:preset=3dgs": 0.2},
    "MS-SSIM": "ms_ssim",
    "GMSD": "gmsd",
    "ADM": "adm",
}
"""What ``torchiqa.loss`` is given, for the losses that matter most."""
TRAINING, FULL_HD, SPLATTING = (8, 3, 256, 256), (1, 3, 1080, 1920), (5, 5, 1080, 1920)
SMALL = (2, 3, 176, 180)
"""The least that MS-SSIM takes, for rows in which the size does not matter."""


class Skip(Exception):
    """The row cannot run on this machine. The message says why."""


class Row(NamedTuple):
    """``work`` passes by returning, with any figures in a dictionary. Listing it runs nothing."""

    name: str
    work: Callable
    seconds: float = 120
    """Its time limit, compiling included."""
    timed: bool = False
    """Whether it needs the card to itself. The other rows run side by side."""
    of_a_peer: bool = False
    """Whether it is skipped, and not failed, if it runs out of time or ends its process."""


class Plan(NamedTuple):
    """A rehearsal has the same rows, shapes and limits, on CPU tensors."""

    rehearsal: bool
    planted: bool
    """Whether each row of the rehearsal meets the fault that it guards against."""
    reference: Path
    """The folder with the TID2013 pairs and their authors' values."""

    @property
    def device(self):
        return "cpu" if self.rehearsal else "cuda"

    def images(self, shape=SMALL):
        return timing.images(shape, self.device)


def size(shape):
    return "×".join(map(str, shape))


def loss_of(spec, l1=0.0, **options):
    return torchiqa.create(spec, **offline.options(spec) | options).as_loss(l1=l1)


def step(loss, x, *rest):
    """The loss and its gradient."""
    leaf = x.detach().requires_grad_()
    value = loss(leaf, *rest)
    return value.detach(), *torch.autograd.grad(value, leaf)


def error(ours, theirs):
    """Relative to the size of ``theirs``. NaN passes no comparison with a limit."""
    ours, theirs = (t.detach().cpu().double() for t in (ours, theirs))
    return float((ours - theirs).norm() / theirs.norm().clamp(min=1e-30))


def assert_close(ours, theirs, limits):
    errors = [error(a, b) for a, b in zip(ours, theirs, strict=True)]
    assert all(e <= limit for e, limit in zip(errors, limits, strict=True)), f"errors of {errors}"
    return errors
