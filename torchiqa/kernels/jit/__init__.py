"""Run a formula in one pass, and its gradient in one or two more. ``tape`` says what one is."""

from torchiqa.kernels.jit.dispatch import job

__all__ = ["job"]
