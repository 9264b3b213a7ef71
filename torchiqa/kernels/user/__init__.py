"""Run a user's formula, marked ``torchiqa.fused``, so that it means what torch means.

The package's own formulas are written for the compiler, and are recorded once. A user's may read
anything and do anything, so its Python runs on every call. ``deferring`` notes its calls of torch
as a ``Trace``, ``operations`` says what each call means to the compiler, and ``checking`` compares
the compiled trace with torch. Where any of them declines, torch makes the calls.
"""

from torchiqa.kernels.user.running import Runner

__all__ = ["Runner"]
