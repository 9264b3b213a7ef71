"""The classic, codec and HDR metrics, against their authors' values and independent code."""

import csv
import functools
import hashlib
import json
from pathlib import Path

import numpy as np
import pytest
import skimage
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchiqa
from benchmarks import offline
from tests import clips
from tests.conftest import SHARED
from torchiqa import create
from torchiqa.core.inputs import hdr
from torchiqa.maps.ciede2000 import lab_difference
from torchiqa.metrics.full.vmaf import FEATURES
from torchiqa.models import downloads

MODELS = SHARED / "reference/models/vmaf"


@functools.cache
def published(key, prefix="I"):
    found = []
    for name in ("classic", "codec"):
        with open(SHARED / f"reference/{name}-values.csv") as file:
            rows = [r for r in csv.DictReader(file) if r["metric"] == key]
        found += [
            float(r["value"])
            for r in rows
            if r["pair"].startswith(prefix) and r["pair"][-1].isdigit()
        ]
    assert found, key
    return torch.tensor(found, dtype=torch.float64)


@pytest.mark.parametrize(
    ("key", "spec", "absolute", "relative"),
    [
        *((name, name, 1e-6, 0) for name in ("nlpd", "dss", "uqi", "sam")),
        ("ergas", "ergas", 0, 1e-6),
        ("cw_ssim", "cw_ssim", 1e-5, 0),
        ("dss_luma8", "dss:color=luma8", 1e-6, 0),
        ("uqi_rgb", "uqi:color=channels", 1e-6, 0),
        ("uqi_7x7", "uqi:window=7", 2e-6, 0),
        ("butteraugli_max", "butteraugli", 0, 2e-4),
        ("butteraugli_3norm", "butteraugli:norm=3", 0, 2e-4),
        ("flip", "flip", 1e-5, 0),
        ("flip_ppd30", "flip:ppd=30", 1e-5, 0),
        ("ciede2000", "ciede2000", 1e-6, 0),
        *((name, name, 1e-4, 0) for name in ("psnr_hvs", "psnr_hvs_m")),
        ("vmaf_float", f"vmaf:model={MODELS}", 0.02, 0),
        ("vmaf", f"vmaf:model={MODELS}", 0.05, 0),
        ("vmaf_unclipped_float", f"vmaf:clip=false,model={MODELS}", 0.02, 0),
        ("vmaf_phone_float", f"vmaf:phone=true,model={MODELS}", 0.02, 0),
        ("vmaf_4k_float", f"vmaf:model={MODELS}/vmaf_4k_v0.6.1.json", 0.02, 0),
        ("vmaf_neg_float", f"vmaf_neg:model={MODELS}", 0.02, 0),
        ("vmaf_neg_float", f"vmaf:model={MODELS}/vmaf_v0.6.1neg.json", 0.02, 0),
    ],
    ids=lambda value: value.replace(str(MODELS), "") if isinstance(value, str) else "",
)
def test_the_authors_values(key, spec, absolute, relative, tid_pairs):
    wide = key.startswith(("dss", "ciede"))  # These tolerances are below float32's rounding.
    inputs = [t.double() / 255 for t in tid_pairs] if wide else tid_pairs
    found = create(spec, preset="paper")(*inputs).double()
    torch.testing.assert_close(found, published(key), atol=absolute, rtol=relative)


def test_ssimulacra2(tid_pairs):
    """On I06, the authors' float32 recursion leaves a residue that their clipping keeps."""
    gaps = (create("ssimulacra2")(*tid_pairs) - published("ssimulacra2")).abs()
    assert (gaps <= torch.tensor([0.02, 0.02, 0.15, 0.02, 0.02])).all()


# libjxl 0.11.2's programs, on the top left of the pair8 fixture.
JXL = {
    (8, 9): (94.23388, 3.36135, 3.12417),
    (15, 21): (85.46889, 4.40127, 3.54126),
    (64, 51): (-44.68936, 9.33873, 6.22208),
    (113, 131): (41.49271, 9.33299, 5.15268),
}


@pytest.mark.parametrize("size", JXL)
def test_small_and_odd_images_as_in_libjxl(size, pair8):
    x, y = (t[..., : size[0], : size[1]] for t in pair8)
    found = [
        create(spec)(x, y).item() for spec in ("ssimulacra2", "butteraugli", "butteraugli:norm=3")
    ]
    assert found[0] == pytest.approx(JXL[size][0], abs=0.02)
    assert found[1:] == pytest.approx(JXL[size][1:], rel=2e-4)


@pytest.mark.parametrize("bits", [8, 10])
def test_vmaf_of_a_clip_has_motion(bits, shared):
    x, y = (
        torch.from_numpy(np.stack([f[0] for f in c]))[:, None].float() for c in clips.pair(bits)
    )
    metric = create("vmaf", model=MODELS, video=True, color="luma", data_range=255 << bits - 8)
    found = metric(x, y)[0].double()
    torch.testing.assert_close(found, published("vmaf_float", f"clip{bits}"), atol=0.02, rtol=0)
    for name, values in zip(FEATURES, metric.features(x, y)[0].double().T, strict=True):
        torch.testing.assert_close(
            values, published(f"{name}_float", f"clip{bits}"), atol=1e-3, rtol=0
        )


def test_added_contrast_earns_vmaf_but_not_its_loss(shared, pair):
    y = pair[1] * 0.7 + 0.15
    metric, stronger = create("vmaf", model=MODELS, clip=False), (y - 0.5) * 1.125 + 0.5
    assert metric.predict(torch.tensor([[1.0, 0, 1, 1, 1, 1]])).item() == pytest.approx(97.42804)
    assert metric(stronger, y) > 120
    assert metric.as_loss()(stronger, y) >= metric.as_loss()(y, y) == 0
    neg = create("vmaf_neg", model=MODELS, clip=False)
    assert metric.as_loss()(pair[0], y).item() == pytest.approx(
        (neg(y, y) - neg(pair[0], y)).item() / 100, abs=2e-4
    )


def test_vmafs_model_is_downloaded_checked_and_refused_by_name(mirror, tmp_path, monkeypatch, pair):
    with pytest.raises(
        ValueError, match=r"Put \S+/model/vmaf_v0.6.1.json in \S+, or give model=PATH"
    ):
        create("vmaf")(*pair)
    pinned, content = downloads.VMAF["vmaf_v0.6.1"], Path(offline.toy_vmaf()).read_bytes()
    (served := mirror / pinned.repository / pinned.commit / "model").mkdir(parents=True)
    (served / "vmaf_v0.6.1.json").write_bytes(content)
    with pytest.raises(ValueError, match="wrong SHA-256"):
        create("vmaf")(*pair)
    monkeypatch.setitem(
        pinned.digests, "model/vmaf_v0.6.1.json", hashlib.sha256(content).hexdigest()
    )
    assert create("vmaf")(*pair) == create("vmaf", model=offline.toy_vmaf())(*pair)
    newer = json.loads(content)
    newer["model_dict"]["feature_names"][0] = "VMAF_integer_feature_adm3_score"
    for text, message in ((json.dumps(newer), "uses adm3"), ("{}", "not a VMAF model")):
        (path := tmp_path / f"{len(text)}.json").write_text(text)
        with pytest.raises(ValueError, match=message):
            create("vmaf", model=path)(*pair)


def test_the_pinned_digests_are_of_netflixs_files(shared):
    for path in MODELS.glob("*.json"):
        digest = hashlib.sha256(path.read_bytes()).hexdigest()
        assert downloads.VMAF[path.stem].digests == {f"model/{path.name}": digest}


LAB = st.tuples(st.floats(0, 100), *[st.integers(-1200, 1200).map(lambda n: n / 10 + 0.013)] * 2)


@given(st.lists(st.tuples(LAB, LAB), min_size=1, max_size=20))
def test_ciede2000_anywhere_in_lab(pairs):
    a, b = np.array(pairs).transpose(1, 0, 2)
    found = torchiqa.fused(lab_difference)(*(torch.from_numpy(t)[..., None, None] for t in (a, b)))
    np.testing.assert_allclose(found.flatten(), skimage.color.deltaE_ciede2000(a, b), atol=1e-7)


def test_sharmas_pairs_at_grey_and_at_opposite_hues():
    first = torch.tensor([[50, 2.6772, -79.7751], [50, 0, 0], *[[50, 2.49, -0.001]] * 3]).double()
    second = [[50, 0, -82.7485], [50, -1, 2], *([50, -2.49, b] for b in (0.0009, 0.001, 0.0011))]
    found = lab_difference(first, torch.tensor(second).double()).flatten()
    assert found.tolist() == pytest.approx([2.0425, 2.3669, 7.1792, 7.1792, 7.2195], abs=5e-5)


@given(st.integers(2, 40))
def test_sam_and_ergas_on_any_number_of_bands(bands):
    peer = pytest.importorskip("torchmetrics.functional.image")
    x, y = torch.rand(2, 2, bands, 5, 6, dtype=torch.float64) + 0.01
    x, y = x / 1.01, y / 1.01
    torch.testing.assert_close(create("sam")(x, y).mean(), peer.spectral_angle_mapper(x, y))
    theirs = peer.error_relative_global_dimensionless_synthesis(x, y, 2, "none")
    torch.testing.assert_close(create("ergas:ratio=2")(x, y), theirs)


def test_black_has_no_angle_and_no_relative_error():
    x, y = torch.rand(2, 1, 3, 8, 8)
    y[..., 4:] = 0
    torch.testing.assert_close(create("sam+sd")(x, y), create("sam+sd")(x[..., :4], y[..., :4]))
    assert create("ergas")(x, y * 0) == torch.inf
    with pytest.warns(UserWarning, match="any two grey images"):
        create("sam")(x[:, :1], y[:, :1])


def test_blocks_are_exact_where_products_may_be_rounded(pair):
    expected = create("psnr_hvs_m")(*pair)
    torch.set_float32_matmul_precision("medium")
    try:
        torch.testing.assert_close(create("psnr_hvs_m")(*pair), expected)
    finally:
        torch.set_float32_matmul_precision("highest")


def test_pu21(tid_pairs):
    shown = [999 * (t.double() / 255) ** 2.2 + 1 for t in tid_pairs]
    for key, color in (("pu21_psnr", "channels"), ("pu21_psnr_y", "luma")):
        metric = create("psnr:encoding=pu21,peak_nits=1", color=color)
        torch.testing.assert_close(metric(*shown), published(key), atol=1e-4, rtol=0)
    with open(SHARED / "reference/codec-values.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["metric"].startswith("pu21_encode")]
    for row in rows:
        encoding = row["metric"].replace("_encode", "").removesuffix("_banding_glare")
        nits = torch.full((1, 1, 1, 1), float(row["pair"].split()[0]), dtype=torch.float64)
        found = hdr.encoded(nits, encoding=encoding, peak=255.0, grey=False) * 256 / 255
        assert found.item() == pytest.approx(float(row["value"]), abs=1e-4)


@pytest.mark.parametrize("spec", ["ssim", "adm", "fsimc", "flip", "ssimulacra2", "mse"])
def test_pq_and_linear_light_give_the_same_score_and_highlights_count(spec, pair):
    nits = [4000 * t[..., :64, :64].double() ** 2.2 + 0.1 for t in pair]
    powers = [(t / 10000) ** (1305 / 8192) for t in nits]
    coded = [((107 / 128 + 2413 / 128 * p) / (1 + 299 / 16 * p)) ** (2523 / 32) for p in powers]
    linear = create(spec, encoding="pu21", peak_nits=1000)
    found = linear(*(t / 1000 for t in nits))
    torch.testing.assert_close(
        create(spec, encoding="pu21", peak_nits="pq")(*coded), found, rtol=1e-5, atol=1e-7
    )
    y = nits[1] / 1000
    loss = torchiqa.loss(linear.spec)(x := y.clamp(max=0.5).requires_grad_(), y)
    assert linear.as_loss()(x, y) > 1e-4
    assert torch.autograd.grad(loss, x)[0].isfinite().all()


def test_an_encoding_needs_its_peak():
    with pytest.raises(ValueError, match="encoding=pu21,peak_nits=1000"):
        create("ssim:encoding=pu21")


def test_files_of_light_get_no_notice_about_their_range(cli):
    np.save("light.npy", 3000 * np.random.default_rng(0).random((16, 16, 3), np.float32))
    assert "range" in cli("score", "light.npy", "light.npy", "-m", "psnr", status=1).stderr
    told = cli("score", "light.npy", "light.npy", "-m", "psnr:encoding=pu21,peak_nits=1").stderr
    assert "range" not in told
