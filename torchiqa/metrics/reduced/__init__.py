"""Metrics that need only a few numbers from the reference."""

from torchiqa.models.reduced import ReducedReference

__all__ = ["ReducedReference"]
