"""What the stages of ``make gpu-check`` share.

A stage is a function of a ``Plan`` that yields (name, work) rows. A row passes by returning, with
any figures in a dictionary.
"""

from typing import NamedTuple

import torch

import torchiqa
from benchmarks import offline, timing

HEADLINE = {
    "SSIM": ("ssim", 0.0),
    "MS-SSIM": ("ms_ssim", 0.0),
    "GMSD": ("gmsd", 0.0),
    "PSNR": ("psnr", 0.0),
    "SSIM + L1, zero padding": ("ssim:preset=3dgs", 0.8),
}
"""Each loss's spec, and its share of L1."""


class Skip(Exception):
    """The row cannot run on this machine. The message says why."""


class Plan(NamedTuple):
    """A rehearsal runs a few tiny rows of each kind in the emulator, on CPU tensors."""

    rehearsal: bool
    tiny: bool

    @property
    def device(self):
        return "cpu" if self.rehearsal else "cuda"

    def pick(self, real, rehearsed):
        return rehearsed if self.rehearsal else real

    def images(self, side=256, batch=2):
        return timing.images(self.pick((batch, 3, side, side), (1, 3, 24, 28)), self.device)

    def headline(self):
        return list(HEADLINE.items())[: self.pick(None, 1)]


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
