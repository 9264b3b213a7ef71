"""A frozen network, and the outputs of its layers."""

import copy
import functools
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from torchiqa.core import checks, torch_internals
from torchiqa.models import lean, pretrained

IMAGENET = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
"""The mean and deviation of each colour in the networks' training images."""
_PROBE_SIDE, _MOST_EXTRA_TOKENS = 224, 8
_lock = threading.RLock()


class _Enough(Exception):
    """The last layer that is wanted has run."""


class _Wanted(threading.local):
    found: dict[str, Any] = {}  # noqa: RUF012


_wanted = _Wanted()


def _keep(name: str, module: nn.Module, inputs: Any, output: Any) -> None:
    if _wanted.found.get(name, 0) is None and isinstance(output, Tensor):
        _wanted.found[name] = output.clone()  # The next layer may work in place.
        if all(value is not None for value in _wanted.found.values()):
            raise _Enough


def _outputs(network: nn.Module, x: Tensor, names: Sequence[str]) -> dict[str, Any]:
    found = _wanted.found = dict.fromkeys(names)
    try:
        with suppress(_Enough):
            network(x)
    finally:
        _wanted.found = {}
    return found


def _frozen(network: nn.Module, stack: bool) -> nn.Module:
    network = network.cpu().float().eval().requires_grad_(False)
    if stack:
        lean.make_lean(network)
        return network.to(memory_format=torch.channels_last)
    for name, module in network.named_modules():
        module.register_forward_hook(functools.partial(_keep, name))
    return network


@functools.lru_cache(4)
def _shared(name: str, stamp: tuple, trained: bool, hub: str) -> dict[Any, nn.Module]:
    """A named network, by device and dtype."""
    network = pretrained.network(name, stamp[0] if stamp else None, trained)
    return {None: _frozen(network, name.startswith(pretrained.STACKS))}


def _aliases(stack: Any) -> dict[str, str]:
    """VGG's names, such as relu3_2: the second ReLU after the second pooling."""
    found, group, place = {}, 1, 0
    for index, layer in enumerate(stack):
        group, place = (group + 1, 0) if isinstance(layer, nn.MaxPool2d) else (group, place)
        place += isinstance(layer, nn.Conv2d)
        if isinstance(layer, nn.Conv2d | nn.ReLU):
            kind = "conv" if isinstance(layer, nn.Conv2d) else "relu"
            found[f"{kind}{group}_{place}"] = f"features.{index}"
    return found


def _grid(tokens: Tensor, size: Sequence[int], name: str) -> Tensor:
    """A transformer's (N, T, C) as an image, without the tokens that stand for no patch."""
    for patch in range(1, 65):
        for spare in (0, patch - 1):
            height, width = ((side + spare) // patch for side in size)
            extra = tokens.shape[1] - height * width
            if patch in (4, 7, 8, 14, 16, 32) and 0 <= extra <= _MOST_EXTRA_TOKENS:
                return tokens[:, extra:].mT.unflatten(2, (height, width))
    raise ValueError(f"The layer {name} gives {tuple(tokens.shape)}, not a grid. Choose another.")


class Backbone:
    """It loads on first use. It is no module, so no cast, ``train`` or ``state_dict`` reaches it.

    Args:
        source: A name in torchvision, ``timm/`` and a name in timm, or a module, which is copied.
        weights: The path of a state dict for a named network.
        trained: If false, a named network without ``weights`` gets seeded random ones.
    """

    def __init__(self, source: str | nn.Module, weights: str | None, trained: bool) -> None:
        self.source, self.weights, self.trained = source, weights, trained
        self.is_stack = isinstance(source, str) and source.startswith(pretrained.STACKS)
        self._networks: dict[Any, Any] = {}
        self._probed: dict[str, tuple[int, ...]] | None = None

    def on(self, device: torch.device, dtype: torch.dtype) -> Any:
        self._load(device, dtype)
        return self._networks[device, dtype]

    @torch_internals.constant_under_compile
    def _load(self, device: torch.device, dtype: torch.dtype) -> None:
        """The compiler runs this, and does not trace it."""
        if (device, dtype) not in self._networks:
            with _lock, torch.inference_mode(False), torch.no_grad():
                if isinstance(self.source, str) and not self._networks:
                    stamp = pretrained.stamp(self.weights)
                    hub = torch.hub.get_dir() * self.trained
                    self._networks = _shared(self.source, stamp, self.trained, hub)
                elif not self._networks:
                    self._networks = {None: _frozen(copy.deepcopy(self.source), False)}  # type: ignore[arg-type]
                plain = self._networks[None]
                same = device.type == "cpu" and dtype == torch.float32
                self._networks[device, dtype] = (
                    plain if same else copy.deepcopy(plain).to(device, dtype)
                )

    @property
    def plain(self) -> Any:
        return self.on(torch.device("cpu"), torch.float32)

    def statistics(self) -> tuple[tuple, tuple]:
        told = getattr(self.plain, "pretrained_cfg", None)
        return (tuple(told["mean"]), tuple(told["std"])) if told else IMAGENET

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """Of each layer's output, for a square image."""
        self._probe()
        return self._probed or {}

    @torch_internals.constant_under_compile
    def _probe(self) -> None:
        if self._probed is None:
            x, network = torch.zeros(1, 3, _PROBE_SIDE, _PROBE_SIDE, device="cpu"), self.plain
            found = {}
            with suppress(RuntimeError, AssertionError), torch.no_grad():
                found = _outputs(network, x, [name for name, _ in network.named_modules()])
            self._probed = {name: tuple(t.shape) for name, t in found.items() if t is not None}

    def default_layers(self) -> list[str]:
        """The last layer at each resolution. A module of the user's gives its own output."""
        if self.is_stack:
            stack = self.plain.features
            ends = [k - 1 for k, layer in enumerate(stack) if isinstance(layer, nn.MaxPool2d)]
            last = [] if ends[-1] == len(stack) - 2 else [len(stack) - 1]
            return [f"features.{k}" for k in ends + last]
        found: dict[int, str] = {}
        modules = dict(self.plain.named_modules())
        for name, shape in self._shapes.items() if isinstance(self.source, str) else ():
            parent, kind = name.rpartition(".")[0], type(modules[name]).__name__
            outer = not parent or ("." not in parent and isinstance(modules[parent], nn.Sequential))
            if name and outer and len(shape) > 2 and not any(w in kind for w in ("Pool", "Drop")):
                side = int(shape[1] ** 0.5) if len(shape) == 3 else shape[2]
                found |= {side: name} if side > 1 else {}
        return [found[side] for side in sorted(found, reverse=True)]

    def layer_names(self, layers: Sequence[str]) -> list[str]:
        known = {name: name for name, _ in self.plain.named_modules() if name}
        if self.is_stack:
            known = {n: n for n in known if n.count(".") == 1} | _aliases(self.plain.features)
        for layer in layers:
            if layer not in known:
                raise checks.unknown("layer", layer, known)
        return [known[layer] for layer in layers]

    def features(self, x: Tensor, names: Sequence[str], first: int = 0) -> list[Tensor]:
        """Each layer's output, as (N, C, h, w). A stack takes ``x`` at its layer ``first``."""
        network = self.on(x.device, x.dtype)
        if self.is_stack:
            return _through_stack(network.features, x, names, first)
        if names:
            found = _outputs(network, x, names)
        else:
            own = network(x)
            own = own.values() if isinstance(own, dict) else [own] if torch.is_tensor(own) else own
            found = {f"output {k}": output for k, output in enumerate(own)}
        return [self._as_image(output, x, name) for name, output in found.items()]

    def _as_image(self, output: Tensor | None, x: Tensor, name: str) -> Tensor:
        if output is None or output.dim() not in (3, 4):
            raise ValueError(
                f"The layer {name} gives no planes of features. Choose others with layers=."
            )
        if output.dim() == 3:
            return _grid(output, x.shape[2:], name)
        probed = self._shapes.get(name, ())
        channels_last = len(probed) == 4 and probed[1] == probed[2] != probed[3]
        return output.permute(0, 3, 1, 2) if channels_last else output


def _through_stack(stack: Any, x: Tensor, names: Sequence[str], first: int) -> list[Tensor]:
    wanted, found = [int(name.rpartition(".")[2]) for name in names], {}
    x = x.contiguous(memory_format=torch.channels_last)
    for index in range(first, max(wanted) + 1):
        layer = stack[index]
        if isinstance(layer, nn.ReLU) and index - 1 in wanted:
            x = x.relu()  # Its own works in place.
        elif isinstance(layer, nn.ReLU) and index in wanted:
            x = x.relu_()  # The caller keeps this output, so its signs need no copy.
        elif isinstance(layer, nn.MaxPool2d) and index - 1 in wanted:
            x = lean.recomputed(layer, x)  # Nor need the places of its maxima be kept.
        else:
            x = layer(x)
        if index in wanted:
            found[index] = x
    return [found[index] for index in wanted]
