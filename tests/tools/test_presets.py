"""``--preset libvmaf`` and ``--preset ffmpeg``, beside those programs themselves."""

from pathlib import Path

import pytest

from benchmarks import offline
from tests import clips

pytest.importorskip("av")
from benchmarks import presets

# The programs print six decimals. VMAF's integer features are 0.1 from its floating-point ones.
WITHIN = {"ssim": 5e-6, "ms_ssim": 5e-6, "ciede2000": 1e-3, "vmaf": 0.1, "vmaf_neg": 0.1}


@pytest.mark.parametrize(
    ("size", "pixels"),
    [((854, 480), "yuv420p"), ((854, 480), "yuv420p10le"), ((701, 661), "yuv444p")],
)
def test_each_shared_metric_gives_the_programs_number(size, pixels, tmp_path, shared):
    presets.make_clips(tmp_path, size, pixels, 24)
    for program in presets.METRICS:
        for name, gap in presets.gaps(tmp_path, program, shared / "reference/models/vmaf").items():
            assert gap < WITHIN.get(name, 2e-5), (program, name)


@pytest.mark.parametrize(
    ("preset", "spec", "flags", "cause"),
    [
        ("libvmaf", "gmsd", (), "not our gmsd"),
        ("libvmaf", "gms+sd", (), "not our gms+sd"),
        ("libvmaf", "adm", (), "-m vmaf --features"),
        ("ffmpeg", "vif", (), "-m vmaf --features"),
        ("ffmpeg", "ms_ssim", (), "Use --preset libvmaf"),
        ("ffmpeg", "ssim:window=7", (), "Drop its option window"),
        ("libvmaf", "ms_ssim:db=true", (), "Drop its option db"),
        ("libvmaf", f"vmaf:model={offline.toy_vmaf()},crop_border=2", (), "option crop_border"),
        ("libvmaf", "ms_ssim", ("--crop", "128:128"), "at least 176×176"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_preset_refuses_what_its_program_does_not_give(preset, spec, flags, cause, cli):
    for name, frames in zip("dr", clips.pair(8), strict=True):
        Path(f"{name}.y4m").write_bytes(clips.y4m(frames[:1]))
    done = cli("score", "d.y4m", "r.y4m", "-m", spec, "--preset", preset, *flags, status=2)
    assert cause in done.stderr


def test_libvmaf_is_not_imitated_where_it_misreads_chroma(cli):
    header = "YUV4MPEG2 W{} H32 F25:1 C{}\nFRAME\n"
    Path("odd.y4m").write_bytes(header.format(33, "420jpeg").encode() + bytes(33 * 32 + 17 * 32))
    Path("wide.y4m").write_bytes(header.format(32, "422").encode() + bytes(32 * 64))
    for name, spec, cause in (("odd.y4m", "psnr", "odd side"), ("wide.y4m", "ciede2000", "4:2:0")):
        assert cause in cli("score", name, name, "-m", spec, "--preset", "libvmaf", status=2).stderr


def test_a_preset_refuses_tags_that_its_program_reads_otherwise(cli):
    for name, frames, tag in zip("dr", clips.pair(8), (b" XCOLORRANGE=FULL", b""), strict=True):
        header, _, rest = clips.y4m(frames[:1]).partition(b"\n")
        Path(f"{name}.y4m").write_bytes(header + tag + b"\n" + rest)
    for preset in presets.METRICS:
        assert "--stored" in cli("score", "d.y4m", "r.y4m", "--preset", preset, status=2).stderr
        cli("score", "d.y4m", "r.y4m", "--preset", preset, "--stored")
