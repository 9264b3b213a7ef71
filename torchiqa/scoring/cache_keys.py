"""Whether a stored score may be used again."""

import functools
import hashlib
from pathlib import Path

from torchiqa.core.metric import Metric
from torchiqa.scoring.settings import Settings


@functools.cache
def _source_digest() -> str:
    """A version number would miss a package that was edited, or installed from a later commit."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def mark_of(metric: Metric, settings: Settings) -> str | None:
    """A digest of all that a score depends on beside the files, or ``None`` if that is unknown."""
    if (fingerprint := metric._fingerprint()) is None:
        return None
    parts = (_source_digest(), fingerprint, settings.deciding)
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]
