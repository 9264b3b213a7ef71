"""A clip scores as a viewer would see it. ffmpeg makes the files, and is the standard."""

import os
import re
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import skimage.data
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image

from tests import clips
from tests.conftest import ALONE
from tests.programs import Scored, ffmpeg
from tests.tools.test_colours import BT2020, light, pq
from torchiqa.video import decoded

av = pytest.importorskip("av")

PHOTO = skimage.data.astronaut() // 8 * 7 + 16
BT709 = "scale=out_color_matrix=bt709,format=yuv420p -colorspace bt709"


def panned(name, count=40, step=2, rest=BT709, codec="-qp 0", size="160:96"):
    Image.fromarray(PHOTO).save("photo.png")
    filters = f"crop={size}:40+{step}*n:90,{rest}"
    ffmpeg(f"-loop 1 -framerate 60 -i photo.png -vf {filters} -frames {count} {codec} {name}")


@pytest.fixture
def score(cli):
    return lambda *arguments, status=0: Scored(cli, *arguments, status=status)


@pytest.fixture
def source(score):
    panned("r.mp4")


def psnr_by_ffmpeg(distorted, reference, first="null"):
    told = ffmpeg(f"-i {distorted} -i {reference} -lavfi [0]{first}[a];[a][1]psnr -f null -")
    return [float(n) for n in re.search(r"PSNR \w:(\S+) \w:(\S+) \w:(\S+)", told).groups()]


def planes(rgb, matrix, is_full, bits):
    """By ITU-T H.273."""
    red, blue = {1: (0.2126, 0.0722), 6: (0.299, 0.114), 9: (0.2627, 0.0593)}[matrix]
    r, g, b = np.moveaxis(rgb, -1, 0)
    y, step, peak = red * r + (1 - red - blue) * g + blue * b, 2 ** (bits - 8), 2**bits - 1
    black, tall, wide = (0, peak, peak) if is_full else (16 * step, 219 * step, 224 * step)
    chroma = (b - y) / (2 - 2 * blue), (r - y) / (2 - 2 * red)
    return [black + tall * y, *(128 * step + wide * c for c in chroma)]


def stored(name, rgb, matrix, is_full, bits, is_hdr):
    """Lossless, with chroma at every pixel. The matrix 0 is RGB."""
    values = pq(203 * light(rgb, BT2020)) if is_hdr else rgb / 255
    if matrix:
        given, pixels = planes(values, matrix, is_full, bits), f"yuv444p{bits}le"
    else:
        given, pixels = [values[..., k] * (2**bits - 1) for k in (1, 2, 0)], f"gbrp{bits}le"
    Path("raw").write_bytes(np.stack(given).round().astype("<u2").tobytes() * 2)
    tags = f"colorspace={matrix}:range={'pc' if is_full or not matrix else 'tv'}"
    tags += ":color_primaries=9:color_trc=16" if is_hdr else ":color_primaries=1:color_trc=1"
    size = f"{rgb.shape[1]}x{rgb.shape[0]}"
    ffmpeg(f"-f rawvideo -pix_fmt {pixels} -s {size} -i raw -vf setparams={tags} -c:v ffv1 {name}")


CODINGS = st.tuples(
    st.sampled_from([0, 1, 6, 9]), st.booleans(), st.sampled_from([12, 16]), st.booleans()
)


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(CODINGS, CODINGS)
def test_one_clip_in_any_two_codings_is_identical(score, first, second):
    for name, coding in (("d.mkv", first), ("r.mkv", second)):
        stored(name, PHOTO[100:132, 200:248], *coding)
    found = score("d.mkv", "r.mkv", "-m", "psnr", "-m", "ms_ssim:scales=1")
    assert min(found[name] for name in found if "psnr" in name) > 62
    if first[3] == second[3]:
        assert score("d.mkv", "r.mkv", "-m", "ssimulacra2")["ssimulacra2"] > 96


@pytest.mark.parametrize(
    "tag", ["rotation 90", "rotation 180", "rotation 270 -display_hflip", "vflip"]
)
def test_a_turned_clip_against_its_transcode(tag, source, score):
    ffmpeg(f"-display_{tag} -i r.mp4 -c copy phone.mp4")
    ffmpeg("-i phone.mp4 -qp 0 d.mp4")
    assert score("d.mp4", "phone.mp4", "-m", "psnr", "-m", "ciede2000") == {
        "ciede2000": 0, **{f"psnr_{plane}": np.inf for plane in ("y", "cb", "cr", "all")}
    }  # fmt: skip
    assert score("phone.mp4", "r.mp4", "--stored")["ssim_y"] == 1


@pytest.mark.parametrize(
    ("encode", "master", "converted", "flags"),
    [
        ("-crf 30", BT709, "null", ()),
        ("-vf scale=80:48 -crf 25", BT709, "scale=160:96,format=yuv420p16le", ("--resize",)),
        ("-pix_fmt yuv420p -crf 30", "format=yuv422p10le", "format=yuv422p10le", ()),
        ("-c:v libx264rgb -crf 30", "format=rgb24", "null", ()),
    ],
)
def test_the_planes_score_as_in_ffmpeg(encode, master, converted, flags, score):
    panned("r.nut", 6, rest=master, codec="-c:v ffv1")
    ffmpeg(f"-i r.nut {encode} d.mp4")
    found = score("d.mp4", "r.nut", "-m", "psnr", "--preset", "ffmpeg", *flags)
    del found["psnr_all"]
    assert list(found.values()) == pytest.approx(
        psnr_by_ffmpeg("d.mp4", "r.nut", converted), abs=0.06
    )


def test_rgb_video_scores_as_its_frames_do(score):
    panned("r.mov", 1, rest="format=rgb24", codec="-c:v png")
    ffmpeg("-i r.mov -c:v libx264rgb -crf 20 d.mp4")
    ffmpeg("-i r.mov r.png"), ffmpeg("-i d.mp4 d.png")
    metrics = "-m", "psnr", "-m", "ssimulacra2", "-m", "gmsd"
    found, still = score("d.mp4", "r.mov", *metrics), score("d.png", "r.png", *metrics)
    assert [found[n] for n in ("psnr_all", "ssimulacra2", "gmsd")] == pytest.approx(
        list(still.values()), rel=1e-4
    )


@pytest.mark.parametrize(
    ("kind", "place"), [("420mpeg2", "left"), ("420jpeg", "center"), ("420paldv", "topleft")]
)
def test_chroma_is_read_where_it_is_sited(kind, place, score):
    frame = clips.pair(8)[1][0]
    Path("r.y4m").write_bytes(clips.y4m([frame], kind))
    flags = "flags=bicubic+accurate_rnd+full_chroma_int"
    ffmpeg(f"-i r.y4m -vf scale=in_chroma_loc={place}:{flags},format=yuv444p16le -c:v ffv1 d.mkv")
    assert score("d.mkv", "r.y4m", "-m", "ciede2000")["ciede2000"] < 0.005


@pytest.mark.parametrize(
    ("size", "matrix"), [((1280, 16), "709"), ((720, 576), "601"), ((16, 578), "709")]
)
def test_untagged_clips_follow_the_players(size, matrix, score):
    Path("r.y4m").write_bytes(clips.y4m([[np.full(size[::-1], 99, "u1")] * 3], "444"))
    assert f"BT.{matrix}" in score("r.y4m", "r.y4m", "-m", "ciede2000").told


def test_a_range_with_no_tag_is_told_by_its_values(score):
    panned("r.mp4", 3, rest="format=yuvj420p")
    ffmpeg("-i r.mp4 -vf scale=out_range=tv,format=yuv420p -qp 0 studio.mp4")
    ffmpeg("-i r.mp4 -vf setparams=range=unknown -pix_fmt yuvj420p -f rawvideo full.yuv")
    assert (
        score("studio.mp4", "r.mp4")["psnr_y"]
        > 55
        > 35
        > score("studio.mp4", "r.mp4", "--stored")["psnr_y"]
    )
    raw = "--size", "160x96", "--pixel-format", "yuv420p"
    assert score("full.yuv", "r.mp4", *raw)["psnr_y"] == np.inf


@pytest.mark.parametrize("pixels", ["rgba", "yuva420p"])
def test_a_clips_transparency_counts_on_its_worse_background(pixels, score):
    logo = Image.new("RGBA", (32, 32), (255, 255, 255, 0))
    logo.save("d.png"), logo.paste("white", (8, 8, 24, 24)), logo.save("r.png")
    for name in "dr":
        ffmpeg(f"-i {name}.png -pix_fmt {pixels} -c:v ffv1 {name}.mkv")
    assert score("d.mkv", "r.mkv", "-m", "gmsd")["gmsd"] > 0.1
    assert score("d.mkv", "r.mkv", "-m", "gmsd", "--background", "white")["gmsd"] == 0


@pytest.mark.parametrize(
    "change", ["fps=30", "fps=24", "fps=25", "fps=120", "framestep=3", r"select=not(eq(n\\,20))"]
)
def test_frames_pair_by_time(change, source, score):
    ffmpeg(f"-i r.mp4 -vf {change} -fps_mode passthrough -qp 0 d.mkv")
    assert score("d.mkv", "r.mp4")["psnr_y"] == np.inf


@pytest.mark.parametrize("rate", [10, 24, 30, 48, 50])
def test_a_rate_that_ffmpegs_output_option_made(rate, source, score):
    ffmpeg(f"-i r.mp4 -r {rate} -qp 0 d.mp4")
    assert score("d.mp4", "r.mp4")["psnr_y"] == np.inf


def test_a_freeze_scores_the_same_with_or_without_its_frames(source, score):
    frozen = r"-i r.mp4 -vf select=not(between(n\\,10\\,34))"
    ffmpeg(f"{frozen} -fps_mode passthrough -qp 0 gap.mp4")
    ffmpeg(f"{frozen},fps=60 -qp 0 held.mp4")
    found = score("gap.mp4", "r.mp4")
    assert found == score("held.mp4", "r.mp4")
    assert found.numbers == [*range(10), *[9] * 25, *range(10, 15)]


def test_slides_that_come_early_are_an_offset(score):
    slides = [[PHOTO[100 * (n // 20) :, :, 1][:48, 200:264]] for n in range(68)]
    Path("r.y4m").write_bytes(clips.y4m(slides[:60], "mono"))
    Path("d.y4m").write_bytes(clips.y4m(slides[8:], "mono"))
    assert "--offset 8 " in score("d.y4m", "r.y4m", status=2).told


def test_webm_keeps_its_alpha_and_an_animation_is_a_clip(score):
    frames = [
        Image.fromarray(np.dstack([PHOTO[:32, n : n + 32], np.eye(32, dtype="u1") * 255]))
        for n in (200, 230)
    ]
    frames[0].save("r.png", save_all=True, append_images=frames[1:], duration=40)
    frames[0].save("r.webp", save_all=True, append_images=frames[1:], duration=40, lossless=True)
    ffmpeg("-i r.png -c:v libvpx-vp9 -lossless 1 -pix_fmt yuva420p d.webm")
    assert score("d.webm", "r.webp")["psnr_y"] > 55


@pytest.mark.parametrize("offset", [1, 8, 25])
def test_an_offset_is_refused_and_found(offset, source, score):
    ffmpeg(f"-i r.mp4 -vf trim=start_frame={offset},setpts=PTS-STARTPTS -crf 30 d.mp4")
    for files, sign in ((("d.mp4", "r.mp4"), 1), (("r.mp4", "d.mp4"), -1)):
        assert f"--offset {sign * offset} " in score(*files, status=2).told
        found = score(*files, "--sync")
        assert found == score(*files, "--offset", sign * offset)
        assert found["psnr_y"] > 30 and len(found.numbers) == 40 - offset


@pytest.mark.parametrize(
    "order",
    [[*range(20), *range(21, 25), *range(24, 40)], [n // 2 for n in range(40)]],
    ids=["slip", "half speed"],
)
def test_frames_out_of_step_get_no_score(order, score):
    frames = [[PHOTO[90:138, 2 * n : 2 * n + 64, 1]] for n in range(40)]
    Path("r.y4m").write_bytes(clips.y4m(frames, "mono"))
    Path("d.y4m").write_bytes(clips.y4m([[frames[n][0] ^ 2] for n in order], "mono"))
    found = score("d.y4m", "r.y4m", status=2)
    assert not found and "dropped or repeated" in found.told
    first = int(re.search(r"--frames (\d+)", found.told)[1])
    assert score("d.y4m", "r.y4m", "--frames", first)["psnr_y"] == pytest.approx(42.11, abs=0.01)
    assert len(score("d.y4m", "r.y4m", "--stored").numbers) == 40


@pytest.mark.parametrize("step", [0, 0.3, 3])
def test_no_scene_and_no_ruin_is_taken_for_a_slip(step, score):
    panned("r.y4m", 60, step, "scale=160:96,noise=alls=4:allf=t,format=yuv420p", "", "320:192")
    frozen = r"-vf select=not(between(n\\,20\\,45)),fps=60"
    for ruin in (
        "-crf 51",
        "-b:v 8k -maxrate 8k -bufsize 8k",
        "-c:v mpeg4 -q 31",
        "-vf geq=99:128:128",
        "-vf fps=15,fps=60:round=up",
        frozen,
    ):
        ffmpeg(f"-i r.y4m {ruin} d.mkv")
        assert len(score("d.mkv", "r.y4m", "-m", "psnr").numbers) == 60


def test_cropping_and_shapes(source, score):
    ffmpeg("-i r.mp4 -vf pad=160:128:0:16 -qp 0 bars.mp4")
    ffmpeg("-i r.mp4 -vf scale=80:48 -qp 0 small.mp4")
    ffmpeg("-i bars.mp4 -vf scale=80:64 -qp 0 smallbars.mp4")
    assert "--crop 160:96." in score("r.mp4", "bars.mp4", "--resize", status=2).told
    assert "--crop 160:96 --resize" in score("small.mp4", "bars.mp4", "--resize", status=2).told
    assert "--crop-distorted 160:96." in score("bars.mp4", "r.mp4", status=2).told
    assert score("bars.mp4", "r.mp4", "--crop-distorted", "160:96")["psnr_all"] == np.inf
    for name in ("r.mp4", "bars.mp4"):
        assert score(name, "bars.mp4", "--crop", "160:96")["psnr_all"] == np.inf
    plain = score("small.mp4", "r.mp4", "--resize")
    assert score("small.mp4", "bars.mp4", "--resize", "--crop", "160:96:0:16") == plain
    inner = score("smallbars.mp4", "bars.mp4", "--resize", "--crop", "160:80")
    expected = score("small.mp4", "r.mp4", "--resize", "--crop", "160:80")
    assert inner["psnr_y"] == pytest.approx(expected["psnr_y"], abs=0.05)
    assert score("r.mp4", "bars.mp4", "--stretch")["psnr_y"] < 20
    for crop, words in (("161:96", "within"), ("100:50:1:1", "multiple"), ("all", "WIDTH")):
        assert words in score("r.mp4", "r.mp4", "--crop", crop, status=2).told


def test_a_start_and_every_nth_frame(source, score, shared):
    ffmpeg("-i r.mp4 -crf 30 d.mp4")
    metric = "-m", f"vmaf:model={shared}/reference/models/vmaf", "--features"
    whole = score("d.mp4", "r.mp4", *metric).whole["frames"]
    assert score("d.mp4", "r.mp4", *metric, "--every", 7).whole["frames"] == whole[::7]
    assert score("d.mp4", "r.mp4", "--start", 0.5, "--frames", 6, "--every", 2).numbers == [
        30,
        32,
        34,
    ]


@pytest.mark.parametrize("kind", ["ts", "avi", "mkv", "264", "flv", "nut", "mov"])
def test_a_whole_clip_is_whole_and_decoded_once(kind, source, score, monkeypatch):
    ffmpeg("-i r.mp4 -crf 30 d.mp4")
    expected, opened, frames = score("d.mp4", "r.mp4"), [], decoded.Decoded.frames
    ffmpeg(f"-i d.mp4 -c copy -metadata title=Caf# d.{kind}")
    Path(f"d.{kind}").write_bytes(
        Path(f"d.{kind}").read_bytes().replace(b"Caf#", b"Caf\xe9" if kind == "avi" else b"Caf#")
    )
    monkeypatch.setattr(decoded.Decoded, "frames", lambda c: opened.append(c) or frames(c))
    assert score(f"d.{kind}", "r.mp4") == expected
    assert len(opened) == 2


def test_an_edit_list_and_a_joined_stream_are_no_damage(source, score):
    data = bytearray(Path("r.mp4").read_bytes())
    struct.pack_into(">I", data, data.rindex(b"elst") + 12, 100)  # In milliseconds.
    Path("d.mp4").write_bytes(data)
    assert len(score("d.mp4", "-m", "tv").numbers) == 6
    parts = "-f segment -reset_timestamps 1 -segment_frames 20 part%d.ts"
    ffmpeg(f"-i r.mp4 -c:v libx264 -qp 0 -g 20 {parts}")
    Path("d.ts").write_bytes(Path("part0.ts").read_bytes() + Path("part1.ts").read_bytes())
    assert score("d.ts", "r.mp4")["psnr_y"] == np.inf


def test_y4m_comes_through_a_pipe_and_needs_no_extra(score):
    for name, frames in zip("dr", clips.pair(8), strict=True):
        Path(f"{name}.y4m").write_bytes(clips.y4m(frames))
    metrics = "-m", "psnr", "-m", "ciede2000"
    program = "import sys; sys.modules['av'] = None; from torchiqa.cli import main; main()"
    command = [sys.executable, "-c", program, "score", "-", "r.y4m", *metrics, "-o", "piped.json"]
    subprocess.run(command, input=Path("d.y4m").read_bytes(), env=os.environ | ALONE, check=True)
    assert Path("piped.json").read_text().count(str(score("d.y4m", "r.y4m", *metrics)["psnr_y"]))
