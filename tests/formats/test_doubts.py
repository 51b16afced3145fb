"""What a file leaves open is asked for, and the option that the message names settles it."""

import numpy as np
import pytest

from daq_sampler.data.samples import MISSED
from daq_sampler.errors import InputError
from daq_sampler.formats.imports import ImportOptions, read_data
from tests.formats.experiment import CLEAN, EVEN_T, Y2, T, U, Y, assert_right, read, refusal, rows, with_line

SIGNALS = {"input_column": "3", "output_columns": ["2"]}
RATE = {"sample_rate_hz": 250.0}
SETTLED = {
    "no time": ("u,y\n" + rows("{u},{y}"), RATE, EVEN_T),
    "three channels and no time": ("CH1,CH2,CH3\n" + rows("{u},{y},{y2}"), RATE, EVEN_T),
    "three voltages and no time": ("a (V),b (V),c (V)\n" + rows("{u},{y},{y2}"), RATE, EVEN_T),
    "two columns and no headings": (rows("{u},{y}"), RATE, EVEN_T),
    "an index and no time": (",u,y\n" + rows("{i},{u},{y}"), RATE, EVEN_T),
    "counts and no headings": (rows("{i},{u},{y},{y2}"), RATE, EVEN_T),
    "a clock with no fractions": ("t,u,y\n" + rows("10:00:00,{u},{y}"), RATE, EVEN_T),
    "time last and unnamed": (rows("{u},{y},{t}"), {"time_column": 3}, T),
    "ticks": ("ticks,u,y\n" + rows("{us},{u},{y}"), {"time_unit": 1e-6}, T),
    "a unit with a factor": ("t (10^-3 s),u,y\n" + rows("{ms},{u},{y}"), {"time_unit": "ms"}, T),
    "a name out of place": ("t,response,force\n" + rows("{t},{y},{u}"), SIGNALS, T),
    "a factor in the name": ("t_10us,u,y\n" + rows("{ms}e2,{u},{y}"), {"time_unit": 1e-5}, T),
    "a code page": ("t (μs),u,y\n".encode("shift-jis") + rows("{us},{u},{y}").encode(), {"encoding": "shift-jis"}, T),
    "a garbled unit": ("t,u (μV),y\n".encode("gbk") + rows("{t},{mu:.2f}e3,{y}").encode(), {"encoding": "gbk"}, T),
}


@pytest.mark.parametrize("name", SETTLED)
def test_the_named_option_settles_it(tmp_path, name):
    content, options, times = SETTLED[name]
    message = refusal(tmp_path, content)
    assert "data.csv" in message
    assert all(f"--{key.replace('_', '-').removesuffix('s')}" in message for key in options)
    assert_right(read(tmp_path, content, **options), times)


def test_thousands_or_decimals(tmp_path):
    text = "t;u;y\n1,000;2,500;3,125\n2,000;1,500;4,250\n3,500;2,750;1,125\n"
    assert "line 2" in (message := refusal(tmp_path, text))
    assert "--decimal" in message
    assert read(tmp_path, text, decimal="comma").samples.values[0].tolist() == [2.5, 3.125]
    assert read(tmp_path, text, decimal="point").samples.values[0].tolist() == [2500, 3125]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "no rows"),
        ("t,u,y\n", "no rows"),
        ("Time (s),Channel 1 (V),Channel 2 (V)\n", "no rows"),
        ("t,u\n" + rows("{t},{u}"), "only one signal"),
        ("t,u,y,z\n" + rows("{t},{u},,{y}"), "column 3 'y' has no values"),
        ("t,u,y,z\n" + rows(",{u},{y},{y2}"), "column 1 't' has no values"),
        ("t,u,y,z\n" + rows("{t},0x{i}f,{y},{y2}"), "column 2 'u' holds text"),
        (with_line(CLEAN, 2, "about 0.001,1.5,2.5"), "line 2, column 1 't': 'about 0.001' is not a number"),
        (with_line(CLEAN, 2, "0.001,oops,2.5"), "line 2, column 2 'u'"),
        (with_line(CLEAN, 20, "0.2,1.2.3,1"), "line 20, column 2 'u'"),
        (with_line(CLEAN, 20, "0.2,1_0,1"), "line 20, column 2 'u'"),
        (with_line(CLEAN, 20, "0.2,12m,1"), "line 20, column 2 'u'"),
        (with_line(CLEAN, 20, '0.2,"1,234",1'), "--decimal"),
        (with_line(CLEAN, 20, '0.2,"1,5",1'), "decimal mark"),
        (with_line(CLEAN, 20, "0.2,1,5,1"), "line 20 has more numbers"),
        (with_line(CLEAN, 5, "Buffer overflow"), "line 5: 'Buffer overflow' is not a row"),
        (with_line(CLEAN, 30, "t (ms),u,y"), "line 30"),
        ("t,u,y\n" + rows("{t},{u},{y}", comma=True), "commas both between and inside"),
        (rows("{t},{u},{y}", comma=True), "commas both between and inside"),
        ("Time (ms),Input\n" + rows("{ms} {u} {y}"), "headings cannot be matched"),
        ("Frequency (Hz),A,B\n" + rows("{ms},{u},{y}"), "holds frequencies"),
        ("t,u,y\n" + rows("2026-02-30 10:00:{t:09.6f},{u},{y}"), "line 2: '2026-02-30' is not a date"),
        ("time,channel,value\n" + rows("{t},1,{u}\n{t},2,{y}"), "a column for each channel"),
        ("t,a,t,b\n" + rows("{t},{u},{ms},{y}"), "one clock"),
        (b"PK\x03\x04\x14\x00[Content_Types].xml", "cannot be read as a workbook"),
        (bytes(range(256)), "not a text file"),
        ('{"format": "daq-sampler-schedule"}', "schedule"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_refusals(tmp_path, content, words):
    assert words in refusal(tmp_path, content)


@pytest.mark.parametrize(
    "cell", ["", " ", "NaN", "n/a", "NA", "#N/A", "#DIV/0!", "#WERT!", "-", "-inf", "∞", "9.9E+37"]
)
@pytest.mark.parametrize(("line", "pattern"), [(2, "{},1,1"), (2, "0,{},1"), (20, "{},1,1"), (49, "0.6,1,{}")])
def test_gaps_are_skipped_and_counted(tmp_path, cell, line, pattern):
    data = read(tmp_path, with_line(CLEAN, line, pattern.format(cell)))
    t, *values = np.delete([T, U, Y], line - 2, axis=1)
    assert_right(data, t, values, ["missed-samples"])
    assert f"1 of 48 rows, first at line {line}" in data.warnings[0].message


@pytest.mark.parametrize("row", [",", "NaN,NaN"])
def test_a_gap_in_counted_rows_keeps_its_place(tmp_path, row):
    text = with_line("u,y\n" + rows("{u},{y}"), 12, row)
    t, *values = np.delete([EVEN_T, U, Y], 10, axis=1)
    assert_right(read(tmp_path, text, **RATE), t, values, ["missed-samples"])


def test_a_short_row_is_not_read_into_the_wrong_columns(tmp_path):
    data = read(tmp_path, with_line("t u y y2\n" + rows("{t} {u} {y} {y2}"), 12, "0.1 2.0 3.0"))
    t, *values = np.delete([T, U, Y, Y2], 10, axis=1)
    assert_right(data, t, values, ["missed-samples"])


def test_a_gap_in_one_output_leaves_the_other(tmp_path):
    data = read(tmp_path, with_line("t,u,y,y2\n" + rows("{t},{u},{y},{y2}"), 2, f"{T[0]},{U[0]},,{Y2[0]}"))
    assert data.samples.flags[:2].tolist() == [[0, MISSED, 0], [0, 0, 0]]
    np.testing.assert_array_equal(data.samples.values[:, 2], Y2)


def test_a_mostly_empty_column_is_not_passed_over(tmp_path):
    lines = [f"{t},{u},{y if k % 3 == 0 else ''},{z}\n" for k, (t, u, y, z) in enumerate(zip(T, U, Y, Y2, strict=True))]
    assert_right(read(tmp_path, "t,a,b,c\n" + "".join(lines)), T[::3], (U[::3], Y[::3]), ["missed-samples"])


def test_a_bad_cell_in_an_unused_column_does_no_harm(tmp_path):
    text = with_line("t,u,y,z\n" + rows("{t},{u},{y},{y2}"), 12, f"{T[10]},{U[10]},{Y[10]},oops")
    assert_right(read(tmp_path, text))


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("\n".join(np.random.default_rng(0).permutation(CLEAN.splitlines()[1:])), "time-column"),
        ("t,Сигнал мВ,y\n".encode("cp1251") + rows("{t},{mu},{y}").encode(), "encoding"),
        (CLEAN + CLEAN, "repeated-times"),
        (CLEAN + "1234.5,1,1\n", "time-jump"),
    ],
    ids=["unnamed and shuffled", "another code page", "joined to itself", "a stray time"],
)
def test_doubts_are_flagged(tmp_path, text, code):
    assert [warning.code for warning in read(tmp_path, text).warnings] == [code]


def test_columns_by_name_or_number(tmp_path):
    text = "Out B (mV),Clock (s),Out A,Drive\n" + rows("{my},{t},{y2},{u}")
    data = read(tmp_path, text, time_column="clock", input_column=4, output_columns=["Out B (mV)", "3"])
    assert_right(data, values=(U, Y, Y2))
    assert "1 'Out B (mV)', 2 'Clock (s)'" in refusal(tmp_path, text, input_column="Driv")
    assert "twice" in refusal(tmp_path, text, input_column=4, output_columns="Drive")


def test_names_that_are_numbers(tmp_path):
    text = "x-axis,1,2\n" + rows("{t},{y},{u}")
    assert "name=2 or number=2" in refusal(tmp_path, text, input_column="2")
    assert_right(read(tmp_path, text, input_column="name=2", output_columns=["number=2"]))


@pytest.mark.parametrize(
    "options",
    [
        {"separator": ";;"},
        {"decimal": ";"},
        {"encoding": "klingon"},
        {"encoding": "hex"},
        {"date_order": "dym"},
        {"time_unit": "fortnights"},
        {"time_unit": "-1"},
        {"sample_rate_hz": 0},
        {"sample_rate_hz": float("nan")},
        {"sample_rate_hz": 10, "time_column": 1},
    ],
    ids=str,
)
def test_bad_options(options):
    with pytest.raises(InputError, match=f"--{next(iter(options)).replace('_', '-')}"):
        ImportOptions(**options)


def test_a_missing_file_and_a_folder(tmp_path):
    with pytest.raises(InputError, match="cannot be read"):
        read_data(tmp_path / "none.npz")
    with pytest.raises(InputError, match="is a folder"):
        read_data(tmp_path)
