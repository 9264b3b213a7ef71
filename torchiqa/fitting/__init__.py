"""Fit a metric's options or model on a rated database, or on pristine photographs."""

from torchiqa.fitting.options import fit_options
from torchiqa.fitting.pristine import fit_pristine
from torchiqa.fitting.rated import fit_features, fit_rated
from torchiqa.models.model import Model

__all__ = ["Model", "fit_features", "fit_options", "fit_pristine", "fit_rated"]
