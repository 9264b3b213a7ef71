"""Which device a name such as ``cuda`` means in this process."""

import os

import torch


def pick_device(name: str | torch.device = "auto") -> torch.device:
    """A bare ``cuda`` or ``xpu`` is the rank's card under ``torchrun``, or else the current one.

    The result names its card, since each new thread starts with card 0 as its current one.
    """
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
        if device.type in ("cuda", "xpu") and device.index is None:
            cards, rank = getattr(torch, device.type), os.environ.get("LOCAL_RANK")
            # A launcher may show each rank only some of the cards.
            index = int(rank) % max(cards.device_count(), 1) if rank else cards.current_device()
            device = torch.device(device.type, index)
        torch.zeros(1, device=device)
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"The device {name!r} is not available. Use cpu, or auto.") from error
    return device
