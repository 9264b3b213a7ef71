"""From a file's bytes to its columns: encodings, numbers, workbooks and limits."""

import math
import os
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl.styles import Font
from scipy.io import savemat

from torchiqa.evaluation import load_database
from torchiqa.io import tables
from torchiqa.io.tables import grids
from torchiqa.scoring.files import read_scores
from torchiqa.scoring.imported_scores import complete_columns


def saved(folder, text, name="scores.csv", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


def column_of(folder, cells, separator=","):
    rows = [("distorted", "m"), *((f"{k}.png", cell) for k, cell in enumerate(cells))]
    text = "".join(f'{name}{separator}"{cell}"\n' for name, cell in rows)
    return read_scores(saved(folder, text)).columns["m"]


@pytest.mark.parametrize(
    ("cells", "separator", "expected"),
    [
        (["1,234", "0,5"], ",", [1.234, 0.5]),
        (["1,234", "1,234,567", "850"], ",", [1234, 1234567, 850]),
        (["1,234", "12,345.5"], ",", [1234, 12345.5]),
        (["1.234", "12.345,5"], ";", [1234, 12345.5]),
        (["4,125", "3,250"], ";", [4.125, 3.25]),
        (["1.234", "850"], ",", [1.234, 850]),
        (["1\u202f234,5", "1'000", "−2e−1", "３．５"], ";", [1234.5, 1000, -0.2, 3.5]),
    ],
)
def test_numbers_as_their_column_spells_them(cells, separator, expected, tmp_path):
    assert column_of(tmp_path, cells, separator) == expected


@pytest.mark.parametrize(
    ("cells", "separator", "message"),
    [
        (["1,234", "850"], ",", "line 2: m is '1,234', which is ambiguous"),
        (["850", "1,234"], ";", "line 3: m is '1,234', which is ambiguous"),
        (["1,234", "2,345"], ",", "ambiguous"),
        (["1,234", "850.5"], ",", "ambiguous"),
        (["1.234", "850,5"], ";", "ambiguous"),
        (["4 5", "1", "2"], ",", "'4 5'. Make it a plain number"),
        (["1_0", "1", "2"], ",", "'1_0'. Make it a plain number"),
    ],
)
def test_numbers_that_could_be_misread(cells, separator, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        column_of(tmp_path, cells, separator)


def test_other_columns_show_the_decimal_mark(tmp_path):
    found = read_scores(saved(tmp_path, "name;a;b\nx.png;1,125;0,5\ny.png;2;1\n"))
    assert found.columns == {"a": [1.125, 2], "b": [0.5, 1]}


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.integers(-(10**8), 10**8) | st.integers(0, 9999), min_size=1, max_size=6),
    st.integers(0, 4),
    st.sampled_from([(".", "", ","), (".", ",", ","), (",", "", ";"), (",", " ", "\t")]),
)
def test_a_number_is_read_rightly_or_called_ambiguous(tmp_path_factory, units, digits, locale):
    point, thousands, separator = locale
    values = [unit / 10**digits for unit in units]
    marks = str.maketrans({".": point, ",": thousands})
    cells = [f"{value:,.{digits}f}".translate(marks) for value in values]
    try:
        found = column_of(tmp_path_factory.getbasetemp(), cells, separator)
    except ValueError as error:
        assert "ambiguous" in str(error)
        assert "," in thousands or (point == "," and digits == 3)
    else:
        assert found == values


NAMES = {
    "cp1251": ["фото_кошка", "пейзаж", "размытие", "шум", "портрет"],
    "shift_jis": ["写真", "風景", "ぼかし", "ノイズ", "東京タワー"],
    "cp1252": ["café", "Straße", "größe", "niño", "forêt"],
    "gbk": ["照片", "风景", "模糊", "噪声", "北京"],
}


@pytest.mark.parametrize("language", NAMES)
@pytest.mark.parametrize("unicode", [None, "utf-8", "utf-8-sig", "utf-16"])
def test_names_in_the_usual_encodings(language, unicode, tmp_path):
    names = [f"{name}_{k}.png" for k, name in enumerate(NAMES[language])]
    for name in names:
        (tmp_path / name).touch()
    text = "distorted,mos\n" + "".join(f"{name},{k}.5\n" for k, name in enumerate(names))
    database = load_database(saved(tmp_path, text, encoding=unicode or language))
    assert [entry.distorted.name for entry in database.entries] == names


def test_garbled_names_are_never_left_out_as_missing(tmp_path):
    for name in ("żółw.png", "b.png"):
        (tmp_path / name).touch()
    path = saved(tmp_path, "distorted,mos,m\nżółw.png,1,3\nb.png,2,4\n", encoding="cp1250")
    with pytest.raises(ValueError, match=r"encoding was taken to be .*UTF-8"):
        load_database(path, partial=True)
    with pytest.raises(ValueError, match="encoding was taken to be"):
        complete_columns([path], ["żółw.png", "b.png"], {})


@pytest.mark.parametrize(
    ("text", "names", "columns"),
    [
        ("a.png,0.5\nb.png,0.25\n", "ab", {"mine": [0.5, 0.25]}),
        ("# luma\na.png\t0,5\nb.png\t0,25\n", "ab", {"mine": [0.5, 0.25]}),
        ("a.png 1 2\nb.png  3 4\n", "ab", {"mine_2": [1, 3], "mine_3": [2, 4]}),
        (",0,1\n0,a.png,7\n1,b.png,8\n", "ab", {"mine": [7, 8]}),
        (",psnr\na.png,30\nb.png,40\n", "ab", {"psnr": [30, 40]}),
        ("Name,our study\nimg_path,psnr\na.png,30\n", "a", {"psnr": [30]}),
        ("Bild;psnr\na.png;30\nb.png;40\n", "ab", {"psnr": [30, 40]}),
        ("0,5\n0,25\n", None, {"mine": [0.5, 0.25]}),
        ("psnr\n30\ninf\n", None, {"psnr": [30, math.inf]}),
    ],
)
def test_score_files_of_other_programs(text, names, columns, tmp_path):
    found = read_scores(saved(tmp_path, text, "mine.txt"))
    assert (found.names, found.columns) == (names and [f"{n}.png" for n in names], columns)


FAILED = "distorted,psnr,{}\na.png,30,error\nb.png,31,error\nc.png,32,0.5\n"


@pytest.mark.parametrize(
    ("text", "stated", "message"),
    [
        ("distorted,m,m\na.png,1,2\n", {}, "two columns are called m"),
        ("distorted,m,,n\na.png,1,2,3\n", {}, "column 3 has numbers but no heading"),
        (FAILED.format("mine"), {"mine": True}, "line 2: mine is 'error'"),
        (FAILED.format("ssim"), {}, "line 2: ssim is 'error'"),
        ("distorted,psnr,mine\na.png,30,\n", {"mine": True}, "the column mine is empty"),
        ("distorted,mine\na.png,30\n", {"mien": True}, "mien, but no score file has that column"),
        ('distorted,m\n"a.png,1\nb.png,2\n', {}, "a quote on line 2 is never closed"),
        ("image,file,m\na.png,b.png,1\n", {}, "both image and file could name"),
    ],
)
def test_no_column_of_scores_is_lost(text, stated, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        complete_columns([saved(tmp_path, text)], ["a.png"], stated)


def test_a_column_of_words_with_some_numbers_is_named(tmp_path):
    with pytest.warns(UserWarning, match="the column mine is mostly words"):
        (column,) = complete_columns([saved(tmp_path, FAILED.format("mine"))], ["a.png"], {})
    assert column.name == "psnr"


def test_a_long_column_with_few_scores_is_kept(tmp_path):
    rows = "".join(f"{k}.png,1,{'7' if k == 1 else ''}\n" for k in range(1000))
    assert read_scores(saved(tmp_path, "name,a,b\n" + rows)).columns["b"][1] == 7


def test_two_files_with_one_heading(tmp_path):
    paths = [saved(tmp_path, f"name,m\na.png,{k}\n", f"{k}.csv") for k in (1, 2)]
    with pytest.raises(ValueError, match="Two score files have a column m"):
        complete_columns(paths, ["a.png"], {})


def workbook():
    book = openpyxl.Workbook()
    for row in (["distorted", "mos"], ["a.png", 4.5], ["b.png", 2]):
        book.active.append(row)
    return book


def test_which_sheet_is_read(tmp_path):
    book, path = workbook(), tmp_path / "m.xlsx"
    book.create_sheet("notes", 0).append(["Rated in May"])
    (copy := book.copy_worksheet(book["Sheet"])).title = "old"
    book.save(path)
    with pytest.raises(ValueError, match="the sheets Sheet, old each hold such a table"):
        load_database(path, images=False)
    copy.sheet_state = "hidden"
    book.save(path)
    assert load_database(path, images=False).scores.tolist() == [4.5, 2]


def test_an_error_in_a_binary_workbook_is_no_number(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("ratings")
    for column, heading in enumerate(["distorted", "mos"]):
        sheet.write(0, column, heading)
    sheet.write(1, 0, "a.png")
    sheet.row(1).set_cell_error(1, "#DIV/0!")
    book.save(tmp_path / "m.xls")
    with pytest.raises(ValueError, match="line 2: mos is '#DIV/0!'"):
        load_database(tmp_path / "m.xls", images=False)


CAPPED = """
import resource, sys
from pathlib import Path
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
from torchiqa.io.tables import read_table
for name in sys.argv[1:]:
    try:
        print(len(read_table(Path(name), lambda keys: "mos" in keys, "mos").rows), "rows")
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's cap on memory")
def test_limits_under_a_cap_on_memory_and_time(tmp_path):
    book = workbook()
    book.active["XFD1048576"].font = Font(bold=True)
    book.save(tmp_path / "bold.xlsx")
    for row in range(4, 1500):
        book.active.cell(row, 16384).font = Font(bold=True)
    book.save(tmp_path / "wide.xlsx")
    workbook().save(tmp_path / "packed.xlsx")
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings2.xml", " " * 2**23)
    saved(tmp_path, "distorted,mos\n" + "a.png,1\n" * 255_000, "ava.csv")
    saved(tmp_path, "mos\n" + "1\n" * grids.MOST_ROWS, "long.csv")
    saved(tmp_path, "mos\n" + "," * grids.MOST_CELLS, "cells.csv")
    saved(tmp_path, "mos" + ",a" * 10_000 + "\n" + "1\n" * 10_000, "ragged.csv")
    saved(tmp_path, "mos\n" + "1 " * grids.MOST_IN_LINE, "line.csv")
    with (tmp_path / "vast.csv").open("wb") as file:
        file.truncate(2**32)
    expected = {
        "bold.xlsx": "2 rows",
        "ava.csv": "255000 rows",
        "wide.xlsx": "limit of 20,000,000 cells",
        "packed.xlsx": "limit of 100 to 1",
        "long.csv": "limit of 2,000,000 rows",
        "cells.csv": "limit of 20,000,000 cells",
        "ragged.csv": "limit of 20,000,000 cells",
        "line.csv": "limit of 1,000,000 characters",
        "vast.csv": "limit of 256 MB",
    }
    command = [sys.executable, "-c", CAPPED, *(str(tmp_path / name) for name in expected)]
    alone = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    lines = subprocess.check_output(command, text=True, env=alone).splitlines()
    for line, wanted in zip(lines, expected.values(), strict=True):
        assert wanted in line


def test_a_small_matlab_file_of_a_vast_array(tmp_path):
    arrays = {"MOS": np.zeros((5000, 5000), np.uint8)}
    savemat(tmp_path / "MOS.mat", arrays, do_compression=True)
    with pytest.raises(ValueError, match="limit of 20,000,000 values"):
        load_database(tmp_path, "ccid2014")


class Marker:
    """Unpickling it makes a folder."""

    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_no_label_file_runs_code(tmp_path, monkeypatch):
    marker = Marker(tmp_path / "ran")
    for name in ("labels.pkl", "labels.csv"):
        (tmp_path / name).write_bytes(pickle.dumps(marker))
        for read in (load_database, read_scores):
            with pytest.raises(ValueError, match=name):
                read(tmp_path / name)
    (judge := tmp_path / "bapps/cnn/judge").mkdir(parents=True)
    np.save(judge / "000000.npy", np.array([marker], object))
    with pytest.raises(ValueError, match=r"a share from 0 to 1 in .*000000\.npy"):
        load_database(tmp_path / "bapps")
    (tmp_path / "marker.py").write_text(f"import os; os.mkdir({marker.path!r})")
    monkeypatch.syspath_prepend(tmp_path)
    path = saved(tmp_path, "name,marker:m,ssim+marker:m,marker:n\na.png,1,2,x\n")
    assert [c.higher_is_better for c in complete_columns([path], ["a.png"], {})] == [None, None]
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("text", ["[" * 100_000, "[]", '{"version": null}', '{"version": 1}'])
def test_json_that_is_no_score_file(text, tmp_path):
    with pytest.raises(ValueError, match=r"scores\.json is (nested|not a score file)"):
        read_scores(saved(tmp_path, text, "scores.json"))


def test_what_is_written_is_read_back(tmp_path):
    names = ["=1+1.png", "a, b.png", 'say "a".png', "#1.png", "caf\udce9.png", "two\nlines.png"]
    rows = [["distorted", "m"], *([name, k] for k, name in enumerate(names))]
    (tmp_path / "s.xlsx").write_bytes(tables.to_xlsx(rows))
    for path in (saved(tmp_path, tables.to_csv(rows)), tmp_path / "s.xlsx"):
        assert read_scores(path).names == names


def test_a_row_for_each_rater_is_averaged_and_a_missing_code_refused(tmp_path):
    rows = "image,mos\na.png,1\nb.png,4\na.png,3\nc.png,5\nd.png,2\n"
    (path := tmp_path / "votes.csv").write_text(rows)
    first, *others = load_database(path, images=False).entries
    assert (first.score, first.deviation, first.votes, len(others)) == (2, 2**0.5, 2, 3)
    path.write_text(rows + "e.png,-999\n")
    with pytest.raises(ValueError, match="line 7: -999 lies far"):
        load_database(path, images=False)
