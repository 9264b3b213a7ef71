"""Fit a metric's model on a rated database, or on pristine photographs."""

from torchiqa.fitting.pristine import fit_pristine
from torchiqa.fitting.rated import fit_features, fit_rated
from torchiqa.models.model import Model

__all__ = ["Model", "fit_features", "fit_pristine", "fit_rated"]
