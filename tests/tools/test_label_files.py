"""Ratings in the shapes that public repositories hold them, with their images elsewhere."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.io import savemat

from torchiqa.evaluation import Choices, load_database
from torchiqa.io.writing import write_image


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def make(*names, text=None):
    """Files that differ from each other, unless they are given a text."""
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(name if text is None else text)
    return Path(names[0])


def listed(database):
    return [
        (*(path and path.as_posix() for path in (e.distorted, e.reference)), e.score)
        for e in database.entries
    ]


ALONE = [("data/dis/a.png", None, 4.5), ("data/dis/b.png", None, 2.25)]
PAIRED = [(name, "data/ref/r.png", score) for name, _, score in ALONE]


@pytest.mark.parametrize(
    ("text", "columns", "expected", "good"),
    [
        ("a.png, 4.5\nb.png, 2.25", {}, ALONE, None),
        ("a.png\t4.5\tblur\nb.png\t2.25\twhite noise\n", {}, ALONE, None),
        ("4.5 a.png\r\n2.25 b.png\r\n", {}, ALONE, None),
        ("a;4,5\nb;2,25\n", {}, ALONE, None),
        ("0,a.png,4.5\n1,b.png,2.25\n", {}, ALONE, None),
        ("a.png,0.5,4.5\nb.png,3,2.25\n", {"score": 3}, ALONE, None),
        ("r.png   \ta.png  \t4.5   \nr.png   \tb.png  \t2.25\n", {}, PAIRED, None),
        ("r.png   a  4.5\nr.png   b  2.25\n", {}, PAIRED, None),
        ("ref_name,dist_name,dmos\nr.png,a.png,4.5\nr.png,b.png,2.25\n", {}, PAIRED, False),
        ("hq_name,dist_name,elo_score\nr.png,a.png,4.5\nr.png,b.png,2.25\n", {}, PAIRED, True),
        ("img_name,mos,split\nA.PNG,4.5,0\nb.png,2.25,1\n", {}, ALONE, True),
        ("Image name,MOS\n,1 to 5\na.png,4.5\nb.png,2.25\nMean,3.4\n", {}, ALONE, True),
        ("image,src,mos\na.png,web,4.5\nb.png,web,2.25\n", {}, ALONE, True),
        ("# image_name mos\na.png 4.5\nb.png 2.25\n", {}, ALONE, True),
        ("name,path,mos\na.png,dis/a.png,4.5\nb.png,dis/b.png,2.25\n", {}, ALONE, True),
        ("Bild,Note\na.png,4.5\nb.png,2.25\n", {"score": "Note"}, ALONE, None),
        ("file,mos\n/old/dis/a.png,4.5\n/old/dis/b.png,2.25\n", {}, ALONE, True),
        ("file,mos\nsets/x/dis/a.png,4.5\nsets/x/dis/b.png,2.25\n", {}, ALONE, True),
    ],
)
def test_shapes_of_label_files(text, columns, expected, good):
    make("data/dis/a.png", "data/dis/b.png", "data/ref/r.png")
    path = make("labels/list.txt", text=text)
    database = load_database(path, columns=columns, image_folder="data")
    assert (listed(database), database.higher_is_better) == (expected, good)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a.png,0.5,4.5\nb.png,0.4,2\n", r"no header.*column 2 \(0.5, 0.4.*--column score=NUMBER"),
        ("a.png,r.png,4.5\nb.png,s.png,2\n", "which column names the images"),
        ("0,a.png\n1,b.png\n", "has no column of numbers"),
        ("my a.png 4.5\nb.png 2\n", "line 2: has 2 cells, where others have 3"),
        ("image,score,mos\na.png,0.9,4.5\n", "which column is the score: score .*; mos "),
        ("image,mos,dmos\na.png,1,4.5\n", "which column is the score"),
        ("image,mos,MOS\na.png,1,4.5\n", "two columns are called mos"),
        ("image,bitrate\na.png,300\n", "score=HEADING, with one of: image, bitrate"),
        ("dist_name,mos\njp2k/img2.bmp,28\n", "images of LIVE.*--high-is bad"),
        ("dist_name,dmos\nI01_01_01.png,4.5\n", "images of KADID-10k.*--high-is good"),
    ],
)
def test_nothing_is_guessed(text, message):
    with pytest.raises(ValueError, match=message):
        load_database(make("list.csv", text=text), images=False)


def test_a_stated_direction_settles_a_misleading_heading():
    path = make("list.csv", text="dist_name,mos\njp2k/img2.bmp,28\n")
    assert load_database(path, images=False, higher_is_better=False).higher_is_better is False


def test_the_deviation_is_that_of_the_ratings_in_use():
    path = make("a.csv", text="name,mos_quality,std_quality,mos_align,std_align\na.png,1,2,3,4\n")
    for columns, expected in (({}, (1, 2)), ({"score": "mos_align"}, (3, 4))):
        (entry,) = load_database(path, images=False, columns=columns).entries
        assert (entry.score, entry.deviation) == expected
    path = make("k.csv", text="img_name,mos,std,c1,c2,c3,c4,c5,c_total\n1.jpg,77,0.5,0,0,1,0,0,99")
    (entry,) = load_database(path, images=False).entries
    assert np.isnan(entry.deviation)
    assert entry.votes == 99


@pytest.mark.parametrize(
    ("name", "reference"),
    [
        ("A0005_10_00.bmp", "A0005.bmp"),
        ("I01_02_03.png", "I01.png"),
        ("i01_02_3.bmp", "I01.BMP"),
        ("1600.AWGN.1.png", "1600.png"),
    ],
)
def test_a_public_databases_names_give_its_references(name, reference):
    path = make("list.txt", text=f"{name}, 4\n")
    make(f"dis/{name}")
    assert "--references" in load_database(path).notes[0]
    make(f"ref/{reference}")
    assert listed(load_database(path)) == [(f"dis/{name}", f"ref/{reference}", 4)]


def test_images_and_references_of_the_same_names():
    make("out/a.png", "ref/a.png")
    path = make("list.csv", text="distorted,reference,mos\na.png,a.png,3\n")
    assert len(load_database(path, images=False)) == 1
    with pytest.raises(ValueError, match=r"a\.png fits both out.a\.png and ref.a\.png.*--images"):
        load_database(path)
    with pytest.raises(ValueError, match="each image is its own reference"):
        load_database(path, image_folder="out")
    found = load_database(path, image_folder="out", reference_folder="ref")
    assert listed(found) == [("out/a.png", "ref/a.png", 3)]


def test_no_other_file_stands_in_for_a_missing_image():
    make("jpeg/img1.png", "jpeg/img2.png", "wn/img2.png", "wn/img1.jpg", "a.png")
    path = make("list.csv", text="name,mos\nwn/img1.png,1\nwn/img2.png,2\n")
    assert listed(load_database(path, partial=True)) == [("wn/img2.png", None, 2)]
    path = make("list.csv", text="name,mos\nblur/img1.png,1\nblur/img2.png,2\n")
    with pytest.raises(ValueError, match=r"lacks 2 of its images.*give it with --images"):
        load_database(path, partial=True)
    path = make("list.csv", text="name,ref,mos\nC:\\out\\a.png,C:\\ref\\a.png,1\n")
    with pytest.raises(ValueError, match=r"both lead to a\.png"):
        load_database(path)


def test_evaluate_with_a_bare_list_and_two_folders(cli):
    torch.manual_seed(0)
    photo = torch.rand(3, 16, 16)
    for folder in ("out", "ref"):
        Path(folder).mkdir()
    for k in range(1, 9):
        write_image(f"ref/{k}.png", photo)
        write_image(f"out/{k}.png", photo * (1 - k / 10))
    make("labels/l.txt", text="".join(f"{k}.png {k}.png {9 - k} 0.5\n" for k in range(1, 9)))
    columns = [f"--column={c}" for c in ("distorted=1", "reference=2", "score=3")]
    folders = ["--images", "out", "--references", "ref"]
    done = cli("evaluate", "labels/l.txt", *columns, *folders, "--high-is", "good", "-m", "psnr")
    assert " 1.0000" in done.stdout


def pipal_lines(references, each, score=1400):
    return [f"A{n:04}_10_{k:02}.bmp,{score + k}.5\n" for n in references for k in range(each)]


@pytest.mark.parametrize("lists", ["one", "one for each reference"])
def test_pipals_validation_set(lists):
    if lists == "one":
        make("p/val_label.txt", text="".join(pipal_lines(range(5, 30), 40)))
    else:
        for n in range(5, 30):
            make(f"p/Val_Label/A{n:04}.txt", text="".join(pipal_lines([n], 40)))
    make("p/val_output.txt", text="".join(pipal_lines(range(5, 30), 40, score=0)))
    make("p/Dis/A0005_10_02.bmp", "p/Ref/A0005.bmp")
    found = load_database("p", partial=True)
    assert (found.name, found.higher_is_better) == ("PIPAL validation", True)
    assert listed(found) == [("p/Dis/A0005_10_02.bmp", "p/Ref/A0005.bmp", 1402.5)]
    make("p/test_label.txt", text="".join(pipal_lines(range(40, 65), 66)))
    with pytest.raises(ValueError, match=r"Both .* hold ratings of PIPAL"):
        load_database("p", partial=True)


def test_one_part_of_live_md():
    names = np.array([f"cat{k}_blur1_jpeg2.bmp" for k in range(225)], object)
    make("Part 1/blurjpeg/cat3_blur1_jpeg2.bmp", "Part 1/blurjpeg/cat3.bmp")
    savemat("Part 1/Imagelists.mat", {"distimgs": names[:, None]})
    savemat("Part 1/Scores.mat", {"DMOSscores": np.arange(225.0)})
    found = load_database("Part 1", partial=True)
    assert (found.name, found.scores.tolist()) == ("LIVE-MD Part 1", [3])
    savemat("Part 1/Scores.mat", {"DMOSscores": np.arange(226.0)})
    with pytest.raises(ValueError, match="lists of one length"):
        load_database("Part 1", partial=True)


def test_bapps_jnd_beside_its_two_alternative_sets():
    for home, answer, sides in (("jnd", "same", "p0 p1"), ("2afc", "judge", "p0 p1 ref")):
        make(*(f"b/{home}/val/cnn/{side}/000000.png" for side in sides.split()))
        Path(f"b/{home}/val/cnn/{answer}").mkdir()
        np.save(f"b/{home}/val/cnn/{answer}/000000.npy", np.float32([0.75]))
    pair = ("b/jnd/val/cnn/p1/000000.png", "b/jnd/val/cnn/p0/000000.png", 0.75)
    for found in (load_database("b/jnd"), load_database("b", "bapps_jnd")):
        assert (listed(found), found.higher_is_better) == ([pair], True)
    choices = load_database("b")
    assert isinstance(choices, Choices)
    assert choices.scores.tolist() == [0.25, 0.75]


def test_a_download_with_two_sets_of_images():
    rows = (
        f"4.5 i{r:02}_{t:02}_{n}.bmp\n" for r in range(1, 26) for t in range(1, 18) for n in "1234"
    )
    make("t/mos_with_names.txt", text="".join(rows))
    make("t/distorted/i01_01_1.bmp", "t/small/i01_01_1.bmp", "t/reference/I01.BMP")
    with pytest.raises(ValueError, match=r"fits both .*which differ.*--images"):
        load_database("t", partial=True)
    found = load_database("t", partial=True, image_folder="t/small")
    assert found.name == "TID2008"
    assert listed(found) == [("t/small/i01_01_1.bmp", "t/reference/I01.BMP", 4.5)]
