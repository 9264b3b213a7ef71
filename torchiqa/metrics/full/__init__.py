"""Metrics that compare an image with its whole reference."""
