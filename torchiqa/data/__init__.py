"""Bundled photographs and fitted models. ``NOTICE`` has their credits."""

from pathlib import Path

FOLDER = Path(__file__).parent
MODELS = FOLDER / "models"
PHOTOGRAPHS = ("astronaut", "camera", "chelsea", "coffee")


def photograph(name: str = "astronaut") -> Path:
    """The path of a bundled photograph."""
    if name not in PHOTOGRAPHS:
        raise ValueError(f"No bundled photograph is called {name!r}. Choose from {PHOTOGRAPHS}.")
    return FOLDER / f"{name}.png"
