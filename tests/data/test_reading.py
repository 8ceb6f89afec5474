"""The same table gives the same bank, however it was saved or typed."""

import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from lcrjax.data.lists import read_positions
from lcrjax.data.options import FileOptions, Options, TableError
from lcrjax.data.reading import read_bank
from lcrjax.data.writing import write_table

TIMES = pd.date_range("2024-01-12 18:00", periods=30, freq="h")
NAMES = ["Straße Nord", "Allée 2"]
CARRIED = [
    "",
    "1E5",
    "1.10",
    "+49",
    "(12)",
    "None",
    "?",
    "007",
    "=1+1",
    'a, "b"\nc',
    "é\x01_x0041_",
]
SPELLINGS = [
    "%Y-%m-%dT%H:%M:%S",
    "%Y/%m/%d %H:%M",
    "%d.%m.%Y %H:%M",
    "%d/%m/%Y %H.%M.%S",
    "%m/%d/%Y %I:%M %p",
    "%d-%b-%y %H:%M",
    "%a, %d %B %Y %H:%M",
    "%Y%m%d%H%M",
]


def read(content, header=None, transpose=False, skip=0, **options):
    content = content.encode() if isinstance(content, str) else content
    return read_bank(
        content, FileOptions(header=header, transpose=transpose, skip=skip), Options(**options)
    )


def table(*changes):
    rows = ["time,a,b", *(f"{t},{i % 7},{i % 5}" for i, t in enumerate(TIMES))]
    for number, text in changes:
        rows[number - 1] = text
    return "\n".join(rows)


@settings(max_examples=100)
@given(
    seed=st.integers(0, 99),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    separator=st.sampled_from(",;\t|"),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    marks=st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), (" ", ","), ("'", ".")]),
    spelling=st.sampled_from(SPELLINGS),
    gap=st.sampled_from(["", "NA", "null", "-", "#N/A", "NaN"]),
    traits=st.sets(
        st.sampled_from(["title", "footer", "empty", "padded", "quoted", "reversed", "gzip"])
    ),
)
def test_dialects(seed, encoding, separator, ending, marks, spelling, gap, traits):
    rng = np.random.default_rng(seed)
    values = rng.integers(-(10**5), 10**6, (2, 30)) / 100
    values[rng.random(values.shape) < 0.2] = np.nan
    digits = str.maketrans(dict(zip(",.", marks, strict=True)))
    rows = [
        [t.strftime(spelling), *(gap if v != v else f"{v:,.2f}".translate(digits) for v in own)]
        for t, own in zip(TIMES, values.T, strict=True)
    ]
    rows = [["Time", *NAMES], *(rows[::-1] if "reversed" in traits else rows)]
    if "padded" in traits:
        rows = [[f" {cell} " for cell in row] for row in rows]
    if "empty" in traits:
        rows = [[*row, ""] for row in rows]
        rows[9:9] = [[], [""] * 4]
    rows = [["Detector export, week 2"], []] * ("title" in traits) + rows
    rows += [["Source: the roads office"]] * ("footer" in traits)
    text, quoting = io.StringIO(), csv.QUOTE_ALL if "quoted" in traits else csv.QUOTE_MINIMAL
    csv.writer(text, delimiter=separator, lineterminator=ending, quoting=quoting).writerows(rows)
    content = text.getvalue().encode(encoding)
    bank = read(gzip.compress(content) if "gzip" in traits else content)
    np.testing.assert_array_equal(bank.values, values)
    assert (bank.names, list(bank.times)) == (NAMES, list(TIMES))


@settings(max_examples=60, phases=[Phase.generate])
@given(
    values=st.lists(st.none() | st.floats(-1e300, 1e300), min_size=30, max_size=30),
    notes=st.lists(st.sampled_from(CARRIED), min_size=30, max_size=30),
    name=st.sampled_from(["t.csv", "t.tsv", "t.csv.gz", "t.tsv.gz", "t.xlsx", "t.parquet"]),
)
def test_what_is_written_reads_back_exactly(values, notes, name):
    file, values = io.BytesIO(), np.array(values, float)
    write_table(pd.DataFrame({"time": TIMES, '=A1, "x"': values, "note": notes}), name, file)
    bank = read(file.getvalue(), values=['=A1, "x"'], series=[])
    np.testing.assert_array_equal(bank.values, [values])
    carried = bank.restore(bank.values)["note"]
    assert ["" if pd.isna(cell) else str(cell).lstrip("'") for cell in carried] == notes


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Date,Time", "{t:%d/%m/%Y},{t:%H:%M}"),
        ("Date,Hour", "{t:%d-%b-%Y},{t.hour}"),
        ("No,year,month,day,hour", "{i},{t.year},{t.month},{t.day},{t.hour}"),
        ("weather,when", "{sky},{t}"),
        ("timestamp", "{seconds}"),
    ],
)
def test_time_columns(header, row):
    rows = [
        row.format(t=t, i=i, seconds=int(t.timestamp()), sky="None" if i % 4 else "Rain")
        + f",{i * i}"
        for i, t in enumerate(TIMES)
    ]
    bank = read("\n".join([f"{header},flow", *rows]))
    assert (bank.names, list(bank.times)) == (["flow"], list(TIMES))
    np.testing.assert_array_equal(bank.values[0], np.arange(30) ** 2)


@pytest.mark.parametrize("units", [",-,-", ",km/h,-", "UTC,[mph],(veh)"])
def test_a_row_of_units_is_neither_the_header_nor_data(units):
    bank = read(table((1, f"time,a,b\n{units}")))
    assert (bank.names, bank.values.shape) == (["a", "b"], (2, 30))


def test_units_and_totals_around_a_table_of_numbers_alone():
    rows = [f"{i},{t.year},{t.month},{t.day},{t.hour},{i * i}" for i, t in enumerate(TIMES)]
    bank = read("\n".join(["No,year,month,day,hour,a", ",,-,-,-,-", *rows, "Total,,30,9,99,8555"]))
    np.testing.assert_array_equal(bank.values, [np.arange(30) ** 2])


@pytest.mark.parametrize("text", ["-3.5", "−3.5", "3.5-", "(3.5)", "－３．５", "-35e-1", "'-3.5"])
def test_spellings_of_a_number(text):
    assert read(table((2, f"{TIMES[0]},{text},1"))).values[0, 0] == -3.5


def test_sensors_down_and_times_across():
    bank = read("id;00:00;01:00;02:00;03:00;\nA;1;;3;4;\nB;5;6;7;8;\n", transpose=True)
    assert bank.names == ["A", "B"]
    np.testing.assert_array_equal(bank.values, [[1, np.nan, 3, 4], [5, 6, 7, 8]])


def test_a_missing_weekend_is_pointed_out():
    days = pd.bdate_range("2024-01-01", periods=15)
    bank = read("day,flow\n" + "".join(f"{t:%F},{t.day % 4}\n" for t in days))
    assert bank.values.shape == (1, 19)
    assert "No weekend was observed" in bank.warnings[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "It is empty"),
        ("time,a\n", "no rows of data"),
        (table((5, "2024-01-12 21:00:00,4O,1")), "row 5, column 'a': '4O' is not a number"),
        (table((5, "2024-01-12 21:00:00,inf,1")), "row 5, column 'a'.*infinite"),
        (table((5, "2024-01-12 21:00:00,4,5,1")), "row 5, column 4.*beyond the last named"),
        (table((5, "2024-02-30 21:00:00,4,1")), "row 5, column 'time'.*not a date"),
        (table((5, "2204-01-12 21:00:00,4,1")), "row 5, column 'time'.*mistyped.*--max-rows"),
        (table((5, '2024-01-12 21:00:00,"4,1')), "row 5 opens a quotation mark"),
        ("day,a\n01/02/2024,1\n01/03/2024,5\n01/04/2024,2\n", "--date-order"),
        ("day;a\n2024-01-01;1,234\n2024-01-02;2,345\n2024-01-03;1,111\n", "--decimal"),
        ("day;a;b\n2024-01-01;1,046;2,5\n2024-01-02;955;2\n", "column 'a'.*--decimal"),
        (gzip.compress(table().encode())[:-20], "damaged gzip"),
        (b"PK\x03\x04 and no more", "not a readable .xlsx"),
        (b"PAR1 and no more", "damaged Parquet"),
        (b"\x93NUMPY and no more", "not a readable array"),
    ],
    ids=lambda value: str(value)[-30:].replace("\n", " ") if isinstance(value, str) else "bytes",
)
def test_a_fault_is_named_with_its_place_and_remedy(content, message):
    with pytest.raises(TableError, match=message):
        read(content)


def test_the_named_option_settles_an_ambiguous_file():
    content = "day;a\n01/02/2024;1,234\n01/03/2024;2,345\n01/04/2024;1,111\n"
    bank = read(content, date_order="dmy", decimal=",")
    assert (bank.layout["step"], bank.values[0].tolist()) == ("1 month", [1.234, 2.345, 1.111])
    bank = read(content, date_order="mdy", decimal=".")
    assert (bank.layout["step"], bank.values[0].tolist()) == ("1 d", [1234, 2345, 1111])


@pytest.mark.parametrize("name", ["Зото Бамуни", "蜂伯膊届蜂"])
def test_utf_8_with_one_foreign_name_is_not_taken_for_cp1252(name):
    text = f"name,latitude,longitude\n{name},51.961,7.62\nNord,51.97,7.635\n007,51.95,7.6\n"
    assert read_positions(text.encode()).index.tolist() == [name, "Nord", "007"]
