"""Maps: (distorted, reference) in, local quality out."""

from torchiqa.core.registry import MAPS
from torchiqa.maps.base import Map

# In the order in which they are listed.
# isort: off
from torchiqa.maps.se import SE
from torchiqa.maps.ae import AE, Charbonnier
from torchiqa.maps.ssim import SSIM
from torchiqa.maps.gms import GMS, GSIM
from torchiqa.maps.gsm import GSM
from torchiqa.maps.features import FSIM, VSI
from torchiqa.maps.blind import BRISQUE, PIQE
from torchiqa.maps.decoupling import ContrastMasking, Decoupling

__all__ = [
    "AE", "BRISQUE", "FSIM", "GMS", "GSIM", "GSM", "MAPS", "PIQE", "SE", "SSIM", "VSI",
    "Charbonnier", "ContrastMasking", "Decoupling", "Map",
]  # fmt: skip
