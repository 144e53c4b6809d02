import datetime

import pytest

from fdbsde import InputError
from fdbsde.output.spreadsheets import Notation, read_sheet


@pytest.fixture
def read(tmp_path):
    def values(text, encoding="utf-8"):
        (tmp_path / "a.csv").write_bytes(text.encode(encoding))
        sheet = read_sheet(tmp_path / "a.csv", ["K", "v"])
        notation = Notation.of(sheet.columns.values(), sheet.separator)
        return {name: list(map(notation.read, column)) for name, column in sheet.columns.items()}

    return values


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("K,v\n1250,0.25\n95,-0.125", "utf-8"),
        ("K;v\r\n1.250;0,25\r\n;\r\n\r\n95;-0,125\r\n", "utf-8-sig"),
        ("K\tv\r\n1\u00a0250\t25 %\r\n95\t\u221212,5 %\r\n", "utf-16"),
        ('Book, 2027\n\n"K", "v",\n"1,250",25%,\n95, -1.25E-01,\n', "utf-8"),
        ("sep=;\nK;v\n1'250;.25\n95;-12.5%\n", "utf-8"),
        ('K,v\r1250,"0,25"\r95,"-0,125"\r', "utf-8"),
    ],
)
def test_the_forms_that_spreadsheets_save(read, text, encoding):
    assert read(text, encoding) == {"K": [1250, 95], "v": [0.25, -0.125]}


def test_one_column_with_decimal_commas(read):
    assert read("v\n0,25\n1,125\n") == {"v": [0.25, 1.125]}


@pytest.mark.parametrize(
    "text", ["2027-04-03\n2027/4/20 00:00:00", "3.4.2027\n20.04.2027", "4/3/2027\n4/20/2027", "03/04/2027\n20/04/2027"]
)
def test_dates(read, text):
    assert read(f"v\n{text}") == {"v": [datetime.date(2027, 4, 3), datetime.date(2027, 4, 20)]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("K;v\n1.250;1", "decimal mark or separate thousands"),
        ('K,v\n"1,250",1', "decimal mark or separate thousands"),
        ("K;v\n1,250;0.5\n1;0,5", "decimal mark or separate thousands"),
        ("v\n3/4/2027", "day or the month first"),
        ("v\n3/4/27", "neither a number nor a date"),
        ("v\n2027-04-03 15:00", "neither a number nor a date"),
        ("v\n12,34,5", "neither a number nor a date"),
        ("K,K\n1,2", "two columns"),
        ('K,v\n"1,2\n3,4', "close any open quotes"),
        ("\n", "is empty"),
    ],
)
def test_what_is_ambiguous_is_not_guessed(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_row_of_too_many_cells_and_another_encoding(tmp_path, read):
    (tmp_path / "a.csv").write_text("K,v\n\n100,0,25\n100\n")
    sheet = read_sheet(tmp_path / "a.csv", ["K"])
    assert (list(sheet.faults), sheet.lines.tolist(), sheet.columns["v"][1]) == ([0], [3, 4], "")
    with pytest.raises(InputError, match="save it as CSV UTF-8"):
        read("K,\u00e9\n1,2", "cp1252")
