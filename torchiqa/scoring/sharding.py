"""Share items between the processes that ``torchrun`` starts. Alone, this changes nothing."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch.distributed as distributed

from torchiqa.scoring.rows import Item


@dataclass(frozen=True)
class Team:
    rank: int = 0
    size: int = 1

    def share(self, items: Sequence[Item]) -> Sequence[Item]:
        """This process's items. Those with one reference stay together."""
        ordered = sorted(items, key=lambda item: str(item.reference))
        start, stop = (len(items) * r // self.size for r in (self.rank, self.rank + 1))
        return ordered[start:stop]

    def gather(self, value: Any) -> list[Any]:
        """Every process's value, in every process."""
        values = [value] * self.size
        if self.size > 1:
            distributed.all_gather_object(values, value)
        return values


@contextmanager
def team() -> Iterator[Team]:
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "MASTER_ADDR" not in os.environ:
        yield Team()
        return
    # Only scores travel, so gloo serves GPUs too. Shares can finish hours apart.
    distributed.init_process_group("gloo", timeout=timedelta(days=7))
    try:
        yield Team(distributed.get_rank(), distributed.get_world_size())
    finally:
        distributed.destroy_process_group()
