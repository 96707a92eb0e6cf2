"""Files as people save them give the same numbers, or an error that names the cause."""

import csv

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tqm_gym.base.errors import InputError
from tqm_gym.base.limits import MAX_FILE_BYTES
from tqm_gym.data import read_column

PRICES = [1234.5, -2.25, 7.0]


@pytest.fixture
def read(tmp_path):
    def read(content, column=None, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_column(path, column, **options)

    return read


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends(read, encoding, newline):
    text = newline.join(["Größe;Ort", "1.234,5 €;Köln", "-2,25 €;Zürich", "7 €;Bern"])
    column = read(text.encode(encoding), "größe")
    assert (column.name, column.values.tolist(), column.empty) == ("Größe", PRICES, 0)


def test_another_code_page_needs_the_flag_only_for_its_names(read):
    content = "день;цена\n1;5\n2;6\n".encode("cp1251")
    assert read(content, 2).values.tolist() == [5, 6]
    assert read(content, "цена", encoding="cp1251").values.tolist() == [5, 6]
    with pytest.raises(InputError, match="read as cp1252: pass --encoding"):
        read(content, "цена")


@pytest.mark.parametrize(
    "text",
    [
        "id,price\na,1234.5\nb,-2.25\nc,7\n",
        "id\tprice\na\t1234.5\nb\t-2.25\nc\t7",
        "id|price\na|1234.5\nb|-2.25\nc|7\n",
        "id;price\na;1234,5\nb;-2,25\nc;7\n",
        "sep=;\nid, or name;price\na,b;1234,5\nb,c;-2,25\nc,d;7\n",
        'id,price\na;b,"1,234.5"\n"b\nc",-2.25\nc;d,7\n',
        'id, PRICE \na, "1234,5"\nb, "-2,25"\nc, 7\n',
        "Sales, 2024\nRows,3\n\nid,price\na,1234.5\nb,-2.25\nc,7\n",
        "Price;\n;\nid;price\na;1234,5\nb;-2,25\nc;7\n",
        "\nid,price\n\na,1234.5\n,\n  \nb,-2.25\nc,7\n\n,\n",
        "id,price\na,1234.5,\nb,-2.25,\nc,7,\n",
        "id,price,\na,1234.5\nb,-2.25\nc,7\n",
        "Sales, in euros\nprice\n1234,5\n-2,25\n7\n",
    ],
)
@pytest.mark.parametrize("name", ["price", "Price"])
def test_layouts(read, text, name):
    column = read(text, name)
    assert (column.values.tolist(), column.empty) == (PRICES, 0)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("1234.5\n-2.25\n7\n", "column 1"),
        ("1234,5\n-2,25\n7\n", "column 1"),
        ("1,234.5\n-2.25\n7\n", "column 1"),
        ('"1234,5"\n"-2,25"\n7\n', "column 1"),
        ("1234.5,\n-2.25,\n7,\n", "column 1"),
        ("price\n1.234,50\n-2,25\n7,00\n", "price"),
        ("Sales of 2024\nprice\n1234,5\n-2,25\n7\n", "price"),
    ],
)
def test_a_lone_column_needs_no_name(read, text, name):
    column = read(text)
    assert (column.name, column.values.tolist()) == (name, PRICES)


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *[(f"1{gap}234{gap}567.5", 1234567.5) for gap in ", \u00a0\u202f'\u2019"],
        ("1.234.567", 1234567),
        ("12,34,567", 1234567),
        ("0,125", 0.125),
        ("1234.567", 1234.567),
        (".5", 0.5),
        ("1,5E-03", 0.0015),
        ("+3", 3),
        ("\u22123", -3),
        ("3-", -3),
        ("($1,200.50)", -1200.5),
        ("$ (12)", -12),
        ("-£4", -4),
        ("R$ -4,5", -4.5),
        ("CHF 1'200", 1200),
        ("Rs.50", 50),
    ],
)
def test_spellings_of_a_number(read, cell, value):
    assert read(f"id;x\na;{cell}\n", "x").values.tolist() == [value]


@pytest.mark.parametrize(
    "cell",
    ["nan", "-inf", "1e999", "n/a", "12%", "5k", "1_000", "1 2", "1.2.3", "(-3)", "2024-01-02"],
)
def test_a_cell_that_is_not_a_number_is_named(read, cell):
    with pytest.raises(InputError) as error:
        read(f"id;x\na;1\n\nb;{cell}\nc;3\n", "x")
    assert f"data.csv: line 4: {cell!r} is not a finite number" in str(error.value)


@pytest.mark.parametrize(
    ("text", "with_point", "with_comma"),
    [
        ("x\n1,234\n5,678\n", [1234, 5678], [1.234, 5.678]),
        ("x\n1.234\n12\n", [1.234, 12], [1234, 12]),
        ("id;x\na;4.315\n", [4.315], [4315]),
        ('id,x\na,"4.315"\n', [4.315], [4315]),
        ('id,x\na,"1,234"\n', [1234], [1.234]),
    ],
)
def test_an_ambiguous_mark_needs_the_flag(read, text, with_point, with_comma):
    with pytest.raises(InputError, match=r"line 2: .* could be .* pass --decimal"):
        read(text, "x")
    assert read(text, "x", decimal=".").values.tolist() == with_point
    assert read(text, "x", decimal=",").values.tolist() == with_comma


@pytest.mark.parametrize(
    ("text", "column", "options", "values"),
    [
        ("x,id\n4.315,a\n4.542,b\n", "x", {}, [4.315, 4.542]),
        ("x\n313,000\n2,384,000\n", "x", {}, [313000, 2384000]),
        ("x,X\n1,2\n", "X", {}, [2]),
        ("id,Price USD\n1,2\n", "price_usd", {}, [2]),
        ("Title\nid,x\n1,2\n3,4\n", 1, {}, [1, 3]),
        ("1,2\n3,4\n", "2", {}, [2, 4]),
        ("2,id\n5,a\n6,b\n", "2", {"header": 1}, [5, 6]),
        ("id,2,1\n5,6,7\n", "1", {}, [7]),
        ("2019,2020\n1,5\n", "2020", {}, [5]),
        ("2024\n1\n2\n", None, {"header": 1}, [1, 2]),
        ("a,1\n5,2\n", 2, {"header": 0}, [1, 2]),
        ("1,5\n2,5\n", 1, {"delimiter": ","}, [1, 2]),
        ("1,5\n2,5\n", 1, {"decimal": ","}, [1.5, 2.5]),
        ("Price, EUR\n1,5\n2,5\n", None, {"decimal": ","}, [1.5, 2.5]),
        ("a  b\n1  2\n", "b", {"delimiter": " "}, [2]),
        ("a\tb\n1\t2\n", "b", {"delimiter": "tab"}, [2]),
    ],
)
def test_choosing_the_column(read, text, column, options, values):
    assert read(text, column, **options).values.tolist() == values


@pytest.mark.parametrize(
    ("text", "empty"),
    [("id,x\na,\nb,1\nc, \n\nd,2\n", 2), ("x\n1\n\n2\n\n", 1), ('x\n1\n2\n""\n', 1)],
)
def test_empty_cells_are_counted(read, text, empty):
    column = read(text, "x")
    assert (column.values.tolist(), column.empty) == ([1, 2], empty)


@pytest.mark.parametrize(
    ("content", "column", "options", "message"),
    [
        ("id,x\na,1\nb,1,234\nc,3\n", "x", {}, "line 3: 'b,1,234' has 3 cells instead of 2"),
        ("id,x\na,1,5\nb,2,5\n", "x", {}, "line 2: 'a,1,5' has 3 cells instead of 2"),
        ("id,x,y\na,1,\nb,1,234,\nc,2,\n", "x", {}, "line 3: 'b,1,234,' has 4 cells"),
        ("id,x,y\na,1,2\n3,4\nc,5,6\n", "x", {}, "line 3: '3,4' has 2 cells instead of 3"),
        ("id,x\na,1\nb,2\nTotal,3\n", "x", {}, "line 4: '3' is in a summary row, 'Total'"),
        ("x\n1\n2\nTotal\n3\n", "x", {}, "line 4: 'Total' is not a finite number"),
        ("id,x\na,1\nid,x\nb,2\n", "x", {}, "line 3: 'x' is not a finite number"),
        ('x,id\n1,"a\n2,b\n', "x", {}, "line 2: unexpected end of data"),
        ("x\n1.5\n2,5\n", "x", {}, "line 3: '2,5' has another decimal mark than line 2: '1.5'"),
        ("x\n1.5\n", "x", {"decimal": ","}, "line 2: '1.5' is not a number with --decimal ,"),
        ("x\n$1\n€2\n", "x", {}, "line 3: '€2' follows values in $"),
        ("nan\n1\n2\n", None, {}, "line 1: 'nan' could be the column's name"),
        ("x\nabout 1\n2\n", None, {}, "line 2: 'about 1' could be the column's name"),
        ("id,x\na,oops\nb,2\n", 2, {}, "line 2: 'oops' could be the column's name"),
        ("id,2019\n1,5\n", 2, {}, "line 1: '2019' could be the column's name"),
        ("1,5\n2,5\n", 1, {}, "line 1: '1,5' could be one number or several columns"),
        ("a,b\n1,2\n", None, {}, "there are 2 columns: pass --column with a name ('a', 'b')"),
        ("a,b\n1,2\n", "3", {}, "there is no column '3'"),
        ("x,x\n1,2\n", "x", {}, "names columns 1 and 2"),
        ("id,x\na,\n", "x", {}, "'x' has no values"),
        ("\n", None, {}, "it is empty"),
        ("x\n1\n", None, {"header": 9}, "--header 9 is past the last row"),
        ("\nx\n1\n", None, {"header": 1}, "--header 1 is not a line on which a row starts"),
        ("x\n1\n", None, {"header": -1}, "--header=-1 is outside its limits"),
        ("x\n1\n", None, {"decimal": ";"}, "--decimal ';' must be"),
        ("x\n1\n", None, {"delimiter": ";;"}, "--delimiter ';;' must be"),
        ("x\n1\n", None, {"encoding": "excel"}, "--encoding 'excel' is unknown"),
        (b"\xe9\n1\n", None, {"encoding": "utf-8"}, "this is not utf-8 text"),
        (b"PK\x03\x04rest", None, {}, "an Excel workbook or a zip archive"),
        (bytes(range(256)), None, {}, "this is not a text file"),
    ],
)
def test_refusals_name_the_cause_on_one_line(read, content, column, options, message):
    with pytest.raises(InputError) as error:
        read(content, column, **options)
    assert message in str(error.value)
    assert "\n" not in str(error.value)


def test_paths_that_cannot_be_read(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv: cannot read the file"):
        read_column(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="this is a folder"):
        read_column(tmp_path)
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="past the limit of 268,435,456 bytes"):
        read_column(tmp_path / "huge.csv")


@settings(derandomize=True, max_examples=100, deadline=None)
@given(
    cents=st.lists(st.integers(-(10**11), 10**11), min_size=1, max_size=8),
    marks=st.sampled_from([(",", "."), (".", ","), (" ", ","), ("'", "."), ("", ","), ("", ".")]),
    currency=st.sampled_from(["{}", "${}", "{} €"]),
    delimiter=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8-sig", "utf-16-le", "cp1252"]),
    title=st.sampled_from([[], ["Sales, by day; draft"]]),
    labelled=st.booleans(),
)
def test_any_way_of_saving_gives_the_same_values(
    tmp_path_factory, cents, marks, currency, delimiter, encoding, title, labelled
):
    values = [amount / 100 for amount in cents]
    local = str.maketrans(dict(zip(",.", marks, strict=True)))
    cells = ["Price", *(currency.format(f"{value:,.2f}".translate(local)) for value in values)]
    path = tmp_path_factory.getbasetemp() / "saved.csv"
    with path.open("w", encoding=encoding, newline="") as file:
        rows = [["label", cell] if labelled else [cell] for cell in cells]
        csv.writer(file, delimiter=delimiter).writerows([title, *rows])
    assert read_column(path, "price").values.tolist() == values


@pytest.mark.parametrize("column", ["0", "4", "1200"])
@pytest.mark.parametrize("top", ["id,qty,price\n", "Sales\nid,qty,price\n", "9,9,9\n"])
def test_a_number_among_the_values_is_no_columns_name(read, top, column):
    with pytest.raises(InputError, match="there is no column"):
        read(f"{top}1,0,1200\n2,4,60\n3,5,70\n", column)


@pytest.mark.parametrize("top", ["2023,2024\n", "Sales,\n2023,2024\n", "shop,2024\n"])
def test_a_year_can_name_a_column(read, top):
    assert read(f"{top}1,5\n2,2024\n", "2024").values.tolist() == [5, 2024]
