"""LPIPS (Zhang, Isola, Efros, Shechtman and Wang 2018), through its makers' package."""

import copy
import warnings

import torch
from torch import Tensor, nn

from torchiqa.core.metric import About, Metric
from torchiqa.core.options import Option, one_of
from torchiqa.core.picture import PEAK, Pair
from torchiqa.transforms import color

_LEAST_SIDES = {"alex": 31, "vgg": 16, "squeeze": 17}


class LPIPS(Metric):
    """The distance between two images' deep features. It needs the extra ``lpips``.

    ``net`` is the backbone, whose weights torchvision downloads on first use. ``pretrained=False``
    takes seeded random weights in their place, which tests the plumbing and is not LPIPS.
    """

    name = "lpips"
    higher_is_better = False
    default_color = "channels"
    colors = ("channels",)
    about = About(
        "Zhang et al. 2018",
        "0 to about 1",
        verified="its makers' package, with random weights",
        caveat="needs the lpips extra",
    )

    net = Option("alex", one_of(*_LEAST_SIDES), "The backbone: alex, vgg or squeeze.")
    pretrained = Option(True, doc="If false, seeded random weights, which are not LPIPS.")

    def settle(self) -> None:
        super().settle()
        # In a dict, the networks stay out of state_dict, and out of reach of casts and train().
        if vars(self).get(
            "_made", made := (self.net, self.pretrained)
        ) != made or "_networks" not in vars(self):
            self._networks: dict[tuple[torch.device, torch.dtype], nn.Module] = {}
        self._made = made

    def least_side(self) -> int:
        return _LEAST_SIDES[self.net]

    def prepare(self) -> None:
        self.network(torch.device("cpu"), torch.float32)

    def network(self, device: torch.device, dtype: torch.dtype) -> nn.Module:
        """The makers' module."""
        plain = torch.device("cpu"), torch.float32
        with torch.inference_mode(False):
            if plain not in self._networks:
                self._networks[plain] = self._build()
            if (device, dtype) not in self._networks:
                self._networks[device, dtype] = copy.deepcopy(self._networks[plain]).to(
                    device, dtype
                )
        return self._networks[device, dtype]

    def score(self, pair: Pair) -> Tensor:
        color.require_color(pair.distorted.data)
        x, y = (
            p.levels().expand(-1, 3, -1, -1) / (PEAK / 2) - 1
            for p in (pair.distorted, pair.reference)
        )
        return self.network(x.device, x.dtype)(x, y).flatten()

    def _build(self) -> nn.Module:
        try:
            import lpips
        except ImportError as error:
            raise ImportError("lpips needs its makers' package: pip install lpips") from error
        with warnings.catch_warnings(), torch.random.fork_rng([]):
            warnings.simplefilter("ignore")  # It calls torchvision in a deprecated way.
            torch.default_generator.manual_seed(0)
            try:
                network = lpips.LPIPS(net=self.net, pnet_rand=not self.pretrained, verbose=False)
            except OSError as error:
                raise ValueError(
                    f"Cannot download the {self.net} backbone of lpips ({error}). Put "
                    f"torchvision's weights for it in {torch.hub.get_dir()}/checkpoints."
                ) from error
        return network.eval().requires_grad_(False)
