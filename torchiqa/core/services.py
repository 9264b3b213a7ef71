"""What the core needs from the layers above it, which it may not import.

The package's ``__init__`` fills these in. This file imports nothing, not even torch.
"""

from collections.abc import Callable
from typing import Any

load_kernels: Callable[[], Any]
"""Import the kernels, each of which then attaches itself to its formula."""
reduce: Callable[[Any], tuple]
"""An object's ``__reduce__``, under a name that does not depend on the package's files."""
set_state: Callable[[Any, dict[str, Any]], None]
"""A module's ``__setstate__``, for a pickle of any release."""
