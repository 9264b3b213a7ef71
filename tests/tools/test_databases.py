"""Rated databases in their own layouts, and manifests as people save them."""

import csv
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import torch
import xlwt
from scipy.io import savemat

from torchiqa.evaluation import load_database
from torchiqa.io.writing import write_image
from torchiqa.scoring.files import read_scores

CLEAN = (
    "distorted,reference,mos,type\nimg/a.png,img/r.png,4.5,blur\nimg/b.png,img/r.png,1.25,noise\n"
)
SAVED = {
    "semicolons and decimal commas": CLEAN.replace(",", ";")
    .replace("4.5", "4,5")
    .replace("1.2", "1,2")
    .encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "title and empty rows": ("Our study,,,\n\n" + CLEAN.replace("\n", "\r\n,,,\r\n")).encode(),
    "Windows paths": CLEAN.replace("img/", "C:\\Users\\me\\IMG\\").encode(),
    "capitals and spaces": CLEAN.replace(
        "distorted,reference,mos", " Distorted , Reference ,MOS"
    ).encode(),
}


@pytest.fixture
def pictures(tmp_path):
    (tmp_path / "img").mkdir()
    for name in "abr":
        write_image(tmp_path / "img" / f"{name}.png", torch.rand(3, 8, 8))
    return tmp_path


def rows(shared, name):
    return list(csv.DictReader((shared / "databases" / name).read_text().splitlines()))


@pytest.mark.parametrize("form", [*SAVED, "workbook"])
def test_a_manifest_as_people_save_it(form, pictures):
    path = pictures / "ratings.csv"
    if form == "workbook":
        book, path = openpyxl.Workbook(), pictures / "ratings.xlsx"
        for line in ["Our study", *CLEAN.splitlines()]:
            book.active.append([float(c) if c[0].isdigit() else c for c in line.split(",")])
        book.save(path)
    else:
        path.write_bytes(SAVED[form])
    database = load_database(path)
    assert database.higher_is_better
    found = [(e.distorted.name, e.reference.name, e.score, e.type) for e in database.entries]
    assert found == [("a.png", "r.png", 4.5, "blur"), ("b.png", "r.png", 1.25, "noise")]
    distorted, reference, score = next(iter(torch.utils.data.DataLoader(database, 2)))
    assert (distorted.shape, reference.shape, score.tolist()) == (
        (2, 3, 8, 8),
        (2, 3, 8, 8),
        [4.5, 1.25],
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("4.5", "good", "line 2: mos is 'good'"),
        ("4.5", "", "line 2: mos is missing"),
        ("4.5", "4,5", "more cells than the header"),
        ("mos", "stars", "no header row"),
        ("a.png", "gone.png", "lacks 1 of its images, such as img/gone.png"),
    ],
)
def test_a_faulty_manifest_is_explained(old, new, message, pictures):
    (pictures / "ratings.csv").write_text(CLEAN.replace(old, new))
    with pytest.raises(ValueError, match=message):
        load_database(pictures / "ratings.csv")


@pytest.mark.parametrize(
    ("name", "count", "present", "good", "references"),
    [
        ("live", 779, 175, False, 29),
        ("tid2008", 1700, 68, True, 25),
        ("tid2013", 3000, 157, True, 25),
        ("csiq", 866, 42, False, 30),
        ("kadid10k", 10125, 0, True, 81),
        ("ivc", 185, 0, True, 10),
        ("toyama", 168, 0, True, 14),
        ("ccid2014", 655, 0, True, 15),
    ],
)
def test_real_score_files(name, count, present, good, references, shared):
    database = load_database(shared / "databases" / name, images=False)
    assert (len(database), database.higher_is_better, database.groups.max() + 1) == (
        count,
        good,
        references,
    )
    assert sum(not entry.missing() for entry in database.entries) == present
    with pytest.raises(ValueError, match=r"lacks \d+ of its images.*Its owners offer it at"):
        database.with_images()


def test_live_never_falls_back_to_the_scores_before_realignment(shared, tmp_path):
    for name in ("dmos.mat", "refnames_all.mat"):
        (tmp_path / name).symlink_to(shared / "databases/live" / name)
    with pytest.raises(ValueError, match=r"dmos_realigned\.mat, a separate download"):
        load_database(tmp_path, images=False)
    (tmp_path / "dmos_realigned.mat").symlink_to(shared / "databases/live/dmos_realigned_2006.mat")
    published = [float(row["dmos"]) for row in rows(shared, "live/published_values.csv")]
    np.testing.assert_allclose(load_database(tmp_path, images=False).scores, published, atol=1e-7)


def test_ivc_from_a_binary_workbook(shared, tmp_path):
    book, published = xlwt.Workbook(), rows(shared, "ivc/published_values.csv")
    sheet = book.add_sheet("scores")
    for i, row in enumerate(published):
        sheet.write(i, 0, Path(row["name"]).name), sheet.write(i, 1, float(row["mos"]))
    (tmp_path / "IVC_SubQualityDB").mkdir()
    book.save(tmp_path / "IVC_SubQualityDB" / "MOS.xls")
    database = load_database(tmp_path / "IVC_SubQualityDB", images=False)
    assert [(e.name, e.score) for e in database.entries] == [
        (r["name"], float(r["mos"])) for r in published
    ]


def test_ccid_from_a_matlab_table(shared, tmp_path):
    published = rows(shared, "ccid2014/scores.csv")
    table = [
        [float(r["score"]), int(r["distorted"][3:6]), int(r["reference"][3:6]), 1]
        for r in published
    ]
    savemat(tmp_path / "MOS.mat", {"MOS": table})
    database = load_database(tmp_path, "ccid2014", images=False)
    assert [e[:2] for e in database.entries] == [
        (r["distorted"], r["reference"]) for r in published
    ]


def test_an_absent_database_names_its_owners(tmp_path):
    with pytest.raises(ValueError, match=r"ponomarenko\.info"):
        load_database(tmp_path / "TID2013")


def test_a_type_is_one_type_in_any_letter_case(tmp_path):
    (tmp_path / "m.csv").write_text(
        "distorted,mos,type\na.png,1,JPEG\nb.png,2,jpeg\nc.png,3,blur\n"
    )
    entries = load_database(tmp_path / "m.csv", images=False).entries
    assert [entry.type for entry in entries] == ["JPEG", "JPEG", "blur"]


def test_units_and_summaries_in_a_score_file_are_not_images(tmp_path):
    path = tmp_path / "scores.csv"
    path.write_text("distorted,psnr\n,dB\na.png,30\nb.png,40\nMean:,35\n")
    found = read_scores(path)
    assert (found.names, found.columns) == (["a.png", "b.png"], {"psnr": [30, 40]})
    path.write_text("")
    with pytest.raises(ValueError, match=r"no header row"):
        read_scores(path)


def test_live_challenge_drops_the_images_that_trained_its_raters(tmp_path):
    names = np.array([f"t{k}.bmp" for k in range(1, 8)] + [f"{k}.JPG" for k in range(1162)], object)
    arrays = {"Images": names[:, None], "MOS": np.arange(1169.0), "StdDev": np.ones(1169)}
    for part, values in arrays.items():
        savemat(tmp_path / f"All{part}_release.mat", {f"All{part}_release": values})
    write_image(tmp_path / "5.png", torch.rand(3, 8, 8))
    (entry,) = load_database(tmp_path, partial=True).entries
    assert (entry.name, entry.score, entry.reference) == ("5.JPG", 12, None)


def test_live_md_keeps_its_parts_apart(tmp_path):
    for part, second in (("Part 1", "jpeg"), ("Part 2", "noise")):
        (folder := tmp_path / part / f"blur{second}").mkdir(parents=True)
        names = ["cat_blur1.bmp", *(f"cat{k}_blur1_{second}2.bmp" for k in range(224))]
        savemat(folder.parent / "Imagelists.mat", {"distimgs": np.array(names, object)[:, None]})
        savemat(folder.parent / "Scores.mat", {"DMOSscores": np.full(225, len(second))})
        for name in ("cat.bmp", names[0]):
            write_image(folder / name, torch.rand(3, 8, 8))
    found = load_database(tmp_path, partial=True)
    assert [(e.distorted.parts[-3], e.score) for e in found.entries] == [
        ("Part 1", 4),
        ("Part 2", 5),
    ]
    assert found.higher_is_better is False


def test_koniq_takes_the_larger_images(tmp_path):
    rows = "".join(f"{k}.jpg,105,3.5,0.6,70\n" for k in range(10073))
    listing = tmp_path / "koniq10k_scores_and_distributions.csv"
    listing.write_text("image_name,c_total,MOS,SD,MOS_zscore\n" + rows)
    for size in ("1024x768", "512x384"):
        (tmp_path / size).mkdir()
        write_image(tmp_path / size / "7.jpg", torch.rand(3, 8, 8))
    (entry,) = load_database(tmp_path, partial=True).entries
    assert (entry.distorted.parent.name, entry.score, entry.votes) == ("1024x768", 3.5, 105)
    columns = {"distorted": "image_name", "score": "MOS_zscore"}
    assert load_database(listing, images=False, columns=columns).scores[0] == 70
    with pytest.raises(ValueError, match=r"no header row names.*Quality"):
        load_database(listing, columns=columns | {"score": "Quality"})


def test_pipal(tmp_path):
    for n in range(1, 201):
        lines = (f"A{n:04}_{k // 20:02}_{k % 20:02}.bmp,{1400 + k}.5\r\n" for k in range(116))
        (tmp_path / f"A{n:04}.txt").write_text("".join(lines))
    for name in ("A0003.bmp", "A0003_01_02.bmp"):
        write_image(tmp_path / name, torch.rand(3, 8, 8))
    (entry,) = load_database(tmp_path, partial=True).entries
    assert (entry.reference.name, entry.score, entry.type) == ("A0003.bmp", 1422.5, "01")


def test_a57_and_the_levels_of_live(shared):
    a57, live = (
        load_database(shared / "databases" / name, images=False) for name in ("a57", "live")
    )
    assert a57.scores.tolist() == [
        float(row["dmos"]) for row in rows(shared, "a57/published_values.csv")
    ]
    for kind in ("gblur", "jpeg"):  # More damage, by the level, has a higher DMOS.
        own = np.array([(e.level, e.score) for e in live.entries if e.type == kind])
        assert np.corrcoef(own.argsort(0).argsort(0).T)[0, 1] > 0.85
