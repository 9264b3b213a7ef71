"""Metrics that need no reference."""
