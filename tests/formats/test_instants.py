"""Plain lists of instants."""

import numpy as np
import pytest

from daq_sampler.data.schedule import Schedule
from daq_sampler.errors import InputError
from daq_sampler.formats.instants import read_instants
from daq_sampler.jobs.analysis.export import export
from daq_sampler.jobs.schedules.loading import load_schedule
from tests.formats.experiment import T, rows, with_line

COLUMN = rows("{t}")
TICKS = np.rint(T * 1e4).astype(int)
LISTS = {
    "a column": COLUMN,
    "a heading": "instants\n" + COLUMN,
    "any heading": "Run 2\n\nwhen\n" + COLUMN,
    "comments": "# made on 2026-02-13, version 1.5\n" + COLUMN + "# end\n",
    "milliseconds": "Time (ms)\n" + rows("{ms}"),
    "a row of units": "t\nus\n" + rows("{us}"),
    "a remark on the unit": "# instants in ms\n" + rows("{ms}"),
    "ticks": "tick\n" + "".join(f"{tick}\n" for tick in TICKS),
    "decimal commas": rows("{t}", comma=True),
    "decimal commas and a heading": "Zeit [ms]\n" + rows("{ms:.1f}", comma=True),
    "quoted decimal commas": rows('"{t}"', comma=True),
    "trailing separators": "t,\n" + rows("{t},"),
    "trailing semicolons": rows("{t};", comma=True),
    "pandas": ",0\n" + rows("{i},{t}"),
    "R": '"","x"\n' + rows('"{n}",{t}'),
    "numbered": rows("{n}\t{t}"),
    "numbered microseconds": "n,t_us\n" + rows("{n},{us}"),
    "among other columns": "weight,t,remark\n" + rows("{u},{t},fine"),
    "a total": "t\n" + COLUMN + "Total\n",
    "a row with commas": ",".join(map(str, T)),
    "a row with spaces": " ".join(map(str, T)),
    "a row with decimal commas": ";".join(map(str, T)).replace(".", ","),
    "a row below a heading": "t (s)\n" + ", ".join(map(str, T)),
    "a Python list": str(T.tolist()),
    "a printed array": str(T),
    "a MATLAB column": "t = [" + ";".join(map(str, T)) + "];",
}


def instants(folder, content):
    (path := folder / "instants.txt").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_instants(path, 1e-4)


@pytest.mark.parametrize("name", LISTS)
def test_lists(tmp_path, name):
    np.testing.assert_allclose(instants(tmp_path, LISTS[name]), T, rtol=1e-12)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_saved_on_windows(tmp_path, encoding):
    text = ("t (µs)\n" + rows("{us}")).replace("\n", "\r\n")
    np.testing.assert_allclose(instants(tmp_path, text.encode(encoding)), T, rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.5", [0.5]),
        ("t\n0.5\n", [0.5]),
        ("0\n1\n2\n", [0, 1, 2]),
        ("0\n0,5\n1\n1,25\n", [0, 0.5, 1, 1.25]),
        ("0,1,2,5", [0, 1, 2, 5]),
    ],
)
def test_short_lists(tmp_path, text, expected):
    assert instants(tmp_path, text).tolist() == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no rows"),
        ("t\n", "no rows"),
        (with_line(COLUMN, 1, "about 0.001"), "line 1"),
        (with_line(COLUMN, 1, "NaN"), "line 1"),
        (with_line(COLUMN, 2, "oops"), "line 2"),
        (with_line(COLUMN, 9, "NaN"), "line 9"),
        (with_line(COLUMN, 9, "#REF!"), "line 9"),
        (with_line(COLUMN, 9, "0.1,0.11"), "line 9"),
        (with_line(COLUMN, 9, "0,1"), "line 9"),
        (with_line(COLUMN, 48, "0.5x"), "line 48"),
        ("1,5\n2,25\n3,75\n", "one number or two"),
        (rows("{t},{u}"), "which column"),
        ("t (cycles)\n" + COLUMN, "not a known unit"),
        ("delta_ticks\n" + rows("{us}"), "gaps between"),
        (rows("10:00:{t:09.6f}"), "start of the window"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        instants(tmp_path, text)


@pytest.mark.parametrize("tick_s", [1e-4, 1 / 3000, 1.0])
def test_our_own_csv_reads_back(tmp_path, tick_s):
    export(Schedule(TICKS, tick_s, 5000 * tick_s), path := tmp_path / "schedule.csv")
    np.testing.assert_array_equal(load_schedule(path, tick_s=tick_s).ticks, TICKS)
