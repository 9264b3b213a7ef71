"""Share items between the processes that ``torchrun`` starts. Alone, this changes nothing."""

import os
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch.distributed as distributed

from torchiqa.scoring.rows import Item

_PATIENCE = 3.0
"""Seconds of waiting for the other processes before the user is told."""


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


def _cure() -> str:
    return (
        f"WORLD_SIZE is {os.environ['WORLD_SIZE']}, so that many must run this command. If it was "
        "started from within another job, set WORLD_SIZE=1 to score alone."
    )


def _explain() -> None:
    print(f"notice: Waiting for the other processes. {_cure()}", file=sys.stderr, flush=True)


@contextmanager
def team() -> Iterator[Team]:
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "MASTER_ADDR" not in os.environ:
        yield Team()
        return
    waiting = threading.Timer(_PATIENCE, _explain)
    waiting.start()
    try:
        # Only scores travel, so gloo serves GPUs too. Shares can finish hours apart.
        distributed.init_process_group("gloo", timeout=timedelta(days=7))
        distributed.barrier()
    except RuntimeError as error:
        raise ValueError(f"Cannot join the other processes ({error}). {_cure()}") from error
    finally:
        waiting.cancel()
    try:
        yield Team(distributed.get_rank(), distributed.get_world_size())
    finally:
        distributed.destroy_process_group()
