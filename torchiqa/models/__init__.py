"""Fitted models: their file format, their predictions, and the authors' own files."""

from torchiqa.models.model import Model

__all__ = ["Model"]
