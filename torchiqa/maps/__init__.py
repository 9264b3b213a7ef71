"""Maps: (distorted, reference) in, local quality out."""

from torchiqa.maps.base import Map
from torchiqa.maps.features import FSIM, VSI
from torchiqa.maps.gms import GMS, GSIM
from torchiqa.maps.gsm import GSM
from torchiqa.maps.se import SE
from torchiqa.maps.ssim import SSIM

MAPS: dict[str, type[Map]] = {kind.name: kind for kind in (SE, SSIM, GMS, GSM, GSIM, FSIM, VSI)}

__all__ = ["FSIM", "GMS", "GSIM", "GSM", "MAPS", "SE", "SSIM", "VSI", "Map"]
