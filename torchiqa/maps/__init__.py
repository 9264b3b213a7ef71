"""Maps: (distorted, reference) in, local quality out."""

from torchiqa.maps.base import Map
from torchiqa.maps.gms import GMS
from torchiqa.maps.se import SE
from torchiqa.maps.ssim import SSIM

MAPS: dict[str, type[Map]] = {kind.name: kind for kind in (SE, SSIM, GMS)}

__all__ = ["GMS", "MAPS", "SE", "SSIM", "Map"]
