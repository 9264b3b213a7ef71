"""Maps: (distorted, reference) in, local quality out."""

from torchiqa.maps.base import Map
from torchiqa.maps.blind import BRISQUE, PIQE
from torchiqa.maps.features import FSIM, VSI
from torchiqa.maps.gms import GMS, GSIM
from torchiqa.maps.gsm import GSM
from torchiqa.maps.se import SE
from torchiqa.maps.ssim import SSIM

MAPS: dict[str, type[Map]] = {
    kind.name: kind for kind in (SE, SSIM, GMS, GSM, GSIM, FSIM, VSI, PIQE, BRISQUE)
}

__all__ = ["BRISQUE", "FSIM", "GMS", "GSIM", "GSM", "MAPS", "PIQE", "SE", "SSIM", "VSI", "Map"]
