"""Past a stated limit the refusal is quick and clear, and no data file chooses code."""

import json
import subprocess
import sys
import time
import zipfile
from http.server import BaseHTTPRequestHandler
from pathlib import Path

import numpy as np
import pytest
import torch

import torchiqa
from tests.conftest import ALONE
from tests.harness import NAMES
from torchiqa.core.spec import names_code
from torchiqa.io import arrays
from torchiqa.io.documents import read_json
from torchiqa.models import downloads, transfer
from torchiqa.models.model import Model
from torchiqa.pooling import POOLINGS


@pytest.mark.parametrize("spec", [*NAMES, *(f"ssim+{name}" for name in POOLINGS)])
def test_no_number_takes_an_absurd_size(spec):
    for key, value in torchiqa.create(spec).options().items():
        if isinstance(value, int | float) and not isinstance(value, bool):
            for absurd in (1e300, 1e-300, 10**400):
                with pytest.raises(ValueError):
                    torchiqa.create(spec, **{key: absurd})


CAPPED = """
import resource, sys, torch, torchiqa
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**31,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
for spec in sys.argv[1:]:
    try:
        metric = torchiqa.create(spec, backend="portable")
        print(metric(*torch.rand(2, 1, 3, 64, 64)).isfinite().item())
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it caps memory as Linux does")
def test_under_a_cap_on_memory_and_time():
    expected = {
        "ssim:window=10001,padding=zeros": "between 3 and 255",
        "ssim:window=255,padding=zeros": "True",
        "gmsd:downsample=1000000000": "between 1 and 256",
        "gmsd:downsample=256": "True",
        "il_niqe:size=100000": "between 84 and 2048",
        "ssim:sigma=1e300": "past the limits of 1e-12 to 1e+12",
        "ssim:sigma=1e12,k1=1e12,k2=1e-12": "True",
        "mse:data_range=1e300": "past the limits of 1e-30 to 1e+30",
        "adm:spatial_order=12,band_order=12": "True",
    }
    command = [sys.executable, "-c", CAPPED, *expected]
    done = subprocess.run(command, capture_output=True, text=True, env=ALONE, check=True)
    for line, wanted in zip(done.stdout.splitlines(), expected.values(), strict=True):
        assert wanted in line


@pytest.mark.parametrize("depth", [33, 100_000])
def test_deep_json_is_refused_wherever_it_is_read(depth, tmp_path):
    (path := tmp_path / "deep.json").write_text(text := "[" * depth + "]" * depth)
    np.savez(tmp_path / "deep.npz", header=np.array(text))
    for spec in (f"vmaf:model={path}", f"niqe:model={tmp_path / 'deep.npz'}"):
        with pytest.raises(ValueError, match="more than 32 deep"):
            torchiqa.create(spec).prepare()
    path.write_text(text := "[" * 32 + "]" * 32)
    assert read_json(path) == json.loads(text)


def test_a_damaged_model_gets_a_message(tmp_path, monkeypatch):
    path, header = tmp_path / "m.npz", {"format": "torchiqa-model", "version": 1}
    for content in (None, [], header | {"version": None}, header, header | {"metric": None}):
        np.savez(path, header=np.array(json.dumps(content)))
        with pytest.raises(ValueError, match="damaged"):
            Model.load(path)
    np.savez(path, header=np.array([print], object))
    with pytest.raises(ValueError, match="damaged"):
        Model.load(path)
    monkeypatch.setattr(arrays, "MOST_BYTES", 1000)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("header.npy", bytes(2000))
    with pytest.raises(ValueError, match="the limit"):
        Model.load(path)


def test_a_model_file_chooses_no_code(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "marker.py").write_text("raise SystemExit('imported')")
    for name, spec in (("ssim", "marker:m"), ("deep", "deep:backbone=timm/hf-hub:anyone/net")):
        assert names_code(spec)
        Model(name, {}, "options", {}, {"spec": spec}).save(tmp_path / "m.npz")
        with pytest.raises(ValueError, match=r"is a model for marker|If you trust it"):
            torchiqa.create(name, model=tmp_path / "m.npz")


@pytest.mark.parametrize(("pause", "chunk", "cause"), [(0.05, 1, "seconds"), (0, 2**20, "16 MB")])
def test_a_download_that_never_ends_is_given_up(pause, chunk, cause, serve, monkeypatch):
    asked = []

    class Endless(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_response(200), self.end_headers()
            while asked and self.wfile.write(bytes(chunk)):
                time.sleep(pause)

    serve(Endless)
    monkeypatch.setattr(downloads, "MODEL_LIMITS", transfer.Limits(0.5 if pause else 60, 2**24))
    with pytest.raises(ValueError, match=f"over the limit of .*{cause}"):
        torchiqa.create("niqe").prepare()
    asked.clear()
    assert not [path for path in Path(torch.hub.get_dir()).rglob("*") if path.is_file()]
