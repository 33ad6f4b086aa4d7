"""Files as people save them, and the messages for those that are ambiguous or broken."""

import csv
import gzip
import io
import zipfile

import pytest

import nimsparse
from nimsparse import DataError, InputWarning
from nimsparse.data.tables import table_file
from nimsparse.fitting.tables import tally
from tests.tables.tables import TIGHT, assert_same, fit_text, people

FRAME = people()
CLEAN = FRAME.to_csv(index=False)
SEMICOLONS = FRAME.to_csv(index=False, sep=";", decimal=",")
QUOTED = FRAME.to_csv(index=False, quoting=csv.QUOTE_ALL)
SAVED = {
    "semicolons": SEMICOLONS,
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "tabs": FRAME.to_csv(index=False, sep="\t"),
    "commas and tabs": FRAME.replace({"judge, retired": "j"})
    .to_csv(index=False)
    .replace(",", ",\t")
    .replace("\tj,", '"judge, retired",'),
    "short title": "Response,rich\n" + CLEAN,
    "bars": FRAME.to_csv(index=False, sep="|"),
    "quotes": QUOTED,
    "spaces": QUOTED.replace('","', '", "').replace('"yes"', "yes "),
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": SEMICOLONS.encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "title": "Survey of 2024, first wave\n\n" + CLEAN,
    "padded title": "Survey;;;;\n;;;;\n" + SEMICOLONS,
    "separator line": "sep=;\n" + SEMICOLONS,
    "empty rows": CLEAN.replace("yes\n", "yes\n\n,,,,\n  \n", 3) + "\n\n",
    "index": FRAME.to_csv(),
    "index read back": FRAME.to_csv(index_label="Unnamed: 0"),
    "row names": FRAME.to_csv(index_label=False),
    "last delimiter": CLEAN.replace("\n", ",\n"),
    "capitals": CLEAN.replace("True", "TRUE").replace("False", "FALSE"),
}


@pytest.mark.filterwarnings("error", "ignore:.*get no prediction")
@pytest.mark.parametrize("form", SAVED)
def test_the_same_model_and_predictions(tmp_path, form):
    expected = nimsparse.fit(FRAME, "rich", **TIGHT)
    assert_same(fit_text(tmp_path / "a", SAVED[form]), expected)
    assert nimsparse.is_table(tmp_path / "a")
    assert (expected.predict(nimsparse.TableFile(tmp_path / "a")) == expected.predict(FRAME)).all()


def test_code_pages(tmp_path):
    expected = nimsparse.fit(FRAME, "rich", **TIGHT)
    with pytest.warns(InputWarning, match=r"line \d+: the byte 0xe9 .* Windows-1252"):
        assert_same(fit_text(tmp_path / "a", CLEAN, encoding="cp1252"), expected)
    model = fit_text(
        tmp_path / "a", CLEAN.replace("café", "кафе"), encoding="cp1251", reading={"encoding": "cp1251"}
    )
    assert "job=кафе owner" in model.feature_names


def test_thousands_need_the_decimal_mark(tmp_path):
    text = "pay\trich\n1,200\tyes\n950\tno\n2,500\tyes\n"
    with pytest.raises(DataError, match=r"row 2, column 'pay': '1,200' is not a plain number.*decimal"):
        fit_text(tmp_path / "a", text)
    for mark, mean in ((".", 1550), (",", 317.9)):
        assert fit_text(tmp_path / "a", text, reading={"decimal": mark}).encoding.columns[
            0
        ].mean == pytest.approx(mean)


def workbook():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("[Content_Types].xml", "<Types/>")
    return file.getvalue()


ROWS = "".join(f"{k},{k % 2}\n" for k in range(30))
BROKEN = {
    "row 33, column 'x': 'twelve' is not a number": f"x,rich\n\n{ROWS}twelve,1\n",
    "row 32, column 'x': the value is infinite": f"x,rich\n{ROWS}inf,1\n",
    "row 32: the row ends before the column 'rich'": f"x,rich\n{ROWS}7\n",
    "row 32: the row goes on after the last column": f"x,rich\n{ROWS}1,5,1\n",
    "line 32: a quote opens and never closes": f'x,rich\n{ROWS}1,"1\n{ROWS}',
    "line 3: the byte 0xe9 is not valid utf-8": "x,rich\né,1\n".encode() + b"\xe9,0\n",
    "columns 1 and 2 are both named 'x'": "x,x,rich\n1,2,1\n3,4,0\n",
    "no column 'rich' for target; its columns are 'x', 'Rich'": f"x,Rich\n{ROWS}",
    "column 'day' holds dates": "day,rich\n2024-01-05,1\n2024-02-11,0\n",
    r"row 2, column 'x': '\$5' is not a plain number": "x,rich\n$5,1\n$6.50,0\n",
    "row 4, column 'x': '1,5' is not a plain number": "x;rich\n2.5;1\n3.5;0\n1,5;1\n",
    "fractional label 0.5": "x,rich\n1,0.5\n2,1\n",
    "no rows to fit": "x,rich\n",
    "row 3: a quote opens here": 'x,rich\na,1\n"big,1\nb,0\n"c",1\nd,0\n',
    "row 4: a quote opens here": 'x,rich\na,1\nb,1\n",1\nb,0\n",1\nd,0\n',
    "row 4, column 'rich': the header is repeated": "x,rich\na,no\nb,yes\nx,rich\na,no\n",
    "row 3, column 'x': 1.200 could be a fraction or thousands": "x;rich\n900;1\n1.200;0\n",
    "row 2, column 'x': '-' is not a number": "x,rich\n" + "-,1\n0.25,0\n0.5,1\n" * 9,
    "is empty": "\n\n",
    "an Excel workbook .*; save the sheet as CSV": workbook(),
    "Parquet data is damaged": FRAME.to_parquet()[:-9],
    "gives no features": "rich\n1\n0\n",
}


@pytest.mark.parametrize("message", BROKEN)
def test_a_broken_file_is_refused_with_its_place_and_cause(tmp_path, message):
    with pytest.raises(DataError, match=message):
        fit_text(tmp_path / "a", BROKEN[message])


def test_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(tally, "MAX_LEVELS", 3)
    with pytest.raises(DataError, match="'job' has over 3 different values"):
        fit_text(tmp_path / "a", CLEAN)
    monkeypatch.setattr(table_file, "MAX_COLUMNS", 4)
    with pytest.raises(DataError, match="has 5 columns, over the limit of 4"):
        fit_text(tmp_path / "a", CLEAN)


def test_without_a_target_the_columns_are_listed(tmp_path):
    (tmp_path / "a").write_text(CLEAN)
    with pytest.raises(DataError, match="'age', 'job', 'height', 'owns', 'rich'; say which"):
        nimsparse.fit_file(tmp_path / "a")


@pytest.mark.parametrize(
    "text", ["1 1:2 3:4\n", "# a, b\n1\t1:2\t3:4\n", "1,2 1:5\n", "1\n0\n", "+1 qid:3 1:1\n", ""]
)
def test_libsvm_text_is_no_table(tmp_path, text):
    (tmp_path / "a").write_text(text)
    assert not nimsparse.is_table(tmp_path / "a")


def test_files_without_a_header(tmp_path):
    bare = FRAME.to_csv(index=False, header=False)
    expected = nimsparse.fit(FRAME, "rich", **TIGHT)
    model = fit_text(tmp_path / "a", bare, "5", reading={"header": False})
    assert model.feature_names[:2] == ["1", "2=None"]
    for text in (bare, "|a note\n" + FRAME.drop(columns="rich").to_csv(index=False, header=False)):
        (tmp_path / "a").write_text(text)
        for each in (model, expected):
            assert (each.predict(nimsparse.TableFile(tmp_path / "a")) == expected.predict(FRAME)).all()
    (tmp_path / "a").write_text("a,b,c,d,e\n" + bare)
    with pytest.raises(DataError, match="has no column 'age', 'job'"):
        expected.predict(nimsparse.TableFile(tmp_path / "a"))


def test_prediction_never_shifts_rows_or_columns_in_silence(tmp_path):
    model = fit_text(tmp_path / "a", "id,a,b,rich\n1,1,2,0\n2,3,1,1\n", drop=["id"])
    (tmp_path / "a").write_text("1,5,0\n")
    with pytest.raises(DataError, match="leaves no doubt"):
        model.predict(nimsparse.TableFile(tmp_path / "a"))
    (tmp_path / "a").write_text("a,b\n1,5\n,\n2,3\n")
    with pytest.warns(InputWarning, match="1 empty rows, from row 3 on"):
        model.predict(nimsparse.TableFile(tmp_path / "a"))
