"""Which card the work goes to, with stand-ins for four of them."""

from unittest import mock

import pytest
import torch

from tests.contracts.test_package import FORMAT_1
from torchiqa import data, testing
from torchiqa.competition import Synthesis
from torchiqa.core.placement import pick_device


class Reached(BaseException):
    """It ends a call at the first use of a card."""


@pytest.fixture(autouse=True)
def cards(monkeypatch):
    """Card 2 is the current one."""
    monkeypatch.delenv("LOCAL_RANK", raising=False)
    for kind in (torch.cuda, torch.xpu):
        monkeypatch.setattr(kind, "device_count", lambda: 4)
        monkeypatch.setattr(kind, "current_device", lambda: 2)


@pytest.mark.parametrize(
    ("name", "rank", "expected"),
    [
        *(("auto", "3", "cuda:3"), ("cuda", "3", "cuda:3"), ("xpu", "3", "xpu:3")),
        *(("cuda", "0", "cuda:0"), ("cuda", "5", "cuda:1"), (torch.device("cuda"), "3", "cuda:3")),
        *(("cuda:1", "3", "cuda:1"), ("cuda:0", "3", "cuda:0"), ("cpu", "3", "cpu")),
        *(("auto", None, "cuda:2"), ("cuda", None, "cuda:2"), ("xpu", None, "xpu:2")),
    ],
)
def test_a_name_means_one_card_and_no_other_is_touched(name, rank, expected, monkeypatch):
    if rank:
        monkeypatch.setenv("LOCAL_RANK", rank)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch, "zeros", zeros := mock.Mock())
    assert pick_device(name) == torch.device(expected)
    zeros.assert_called_once_with(1, device=torch.device(expected))


def test_a_rank_without_cards_is_told_so(monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "1")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    monkeypatch.setattr(torch, "zeros", mock.Mock(side_effect=RuntimeError))
    with pytest.raises(ValueError, match="'cuda' is not available"):
        pick_device("cuda")


@pytest.mark.parametrize(
    "entry",
    [
        lambda cli, image: cli("score", image, image, "--device=cuda"),
        lambda cli, image: cli("map", image, image, "-o", "map.png", "--device=cuda"),
        lambda cli, image: testing.check("mse", "cuda"),
        lambda cli, image: Synthesis.load(FORMAT_1 / "synthesis.npz", device="cuda"),
    ],
    ids=["score", "map", "check", "synthesis"],
)
def test_an_entry_goes_to_the_ranks_card(entry, cli, monkeypatch):
    zeros = torch.zeros

    def watched(*shape, device=None, **options):
        if device is not None and torch.device(device).type == "cuda":
            raise Reached(str(device))
        return zeros(*shape, device=device, **options)

    monkeypatch.setenv("LOCAL_RANK", "3")
    monkeypatch.setattr(torch, "zeros", watched)
    with pytest.raises(Reached, match="cuda:3"):
        entry(cli, data.photograph())
