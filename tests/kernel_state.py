"""Make torchiqa meet its kernels as a new process does."""

import contextlib
from unittest import mock

from torchiqa.kernels.runtime import loading, plans


@contextlib.contextmanager
def forgotten():
    """No kernel is loaded meanwhile, has failed, or has a plan."""
    with (
        mock.patch.multiple(loading, LOADED={}, _failures={}, _tries={}, _warned=set()),
        mock.patch.object(plans, "PLANS", {}),
    ):
        yield
