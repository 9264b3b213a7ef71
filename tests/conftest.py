from pathlib import Path

import pytest
import skimage.data
import torch
from hypothesis import settings

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Seeded, with caches of its own."""
    torch.manual_seed(0)
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "torch-home"))
    monkeypatch.setenv("TORCHIQA_CACHE", str(tmp_path / "score-cache"))


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=NO_GPU)])
def device(request):
    return request.param


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("the reference data in ../shared is absent")
    return SHARED


@pytest.fixture(scope="session")
def pair8():
    """A posterised photograph and its original, as uint8."""
    reference = torch.from_numpy(skimage.data.astronaut()[:256, 128:384]).permute(2, 0, 1)
    reference = reference[None].contiguous()
    return reference // 32 * 32 + 16, reference


@pytest.fixture(scope="session")
def pair(pair8):
    return tuple(images / 255 for images in pair8)
