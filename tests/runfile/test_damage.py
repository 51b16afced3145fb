"""A damaged file gives what is sound, and one that cannot be read says why."""

import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest

from daq_sampler import MISSED, DaqWarning, InputError, Samples, open_run
from daq_sampler.runfile import database, layout
from daq_sampler.runfile.reader import read_blocks
from tests.runfile.runs import SAMPLES, SCHEDULE, assert_same, execute

VERSION_1 = Path(__file__).parents[1] / "product" / "compatibility" / "run-1.sqlite"


def lost_rows(path):
    """Having checked that the other rows are as they were, and that these are flagged in their places."""
    stored = open_run(path)
    found = Samples.join(stored.blocks(), 3)
    lost = np.isnan(found.values).all(axis=1)
    assert_same(found[~lost], SAMPLES[~lost])
    assert (found.flags[lost] == MISSED).all()
    assert (found.times_s[lost] == SCHEDULE.instants_s[lost, None]).all()
    assert [warning.code for warning in stored.recording.warnings] == ["damaged"] * bool(lost.any())
    return np.flatnonzero(lost).tolist()


@pytest.mark.parametrize("array", [SAMPLES.times_s, SAMPLES.values, SAMPLES.flags])
def test_a_flipped_bit_costs_one_block(path, caplog, array):
    data = bytearray(path.read_bytes())
    data[data.index(array[1234:1244].tobytes()[:24])] ^= 1
    path.write_bytes(data)
    assert lost_rows(path) == list(range(1200, 1300))
    execute(path, "DELETE FROM blocks WHERE first = 3000")
    warning = DaqWarning(
        "damaged",
        f"{path.name} is damaged: 200 of its 4,000 samples, between numbers 1,201 and 3,100, are gone or fail their "
        "checksum. They count as missed.",
        "The rest is sound. For all of it, copy the file again from where it was recorded.",
    )
    assert Samples.join(read_blocks(path, 3000, 3100), 3).flags.all()
    stored = open_run(path)
    assert (stored.recording.warnings, len(stored.samples()), caplog.messages) == ((warning,), 4000, [warning.labelled])


@pytest.mark.parametrize(
    ("statement", "first", "end"),
    [
        ("DELETE FROM blocks WHERE first = 0", 0, 100),
        ("DELETE FROM blocks WHERE first BETWEEN 500 AND 2900", 500, 3000),
        ("DELETE FROM blocks WHERE first >= 3800", 3800, 4000),
        ("DELETE FROM blocks", 0, 4000),
        ("UPDATE blocks SET readings = CAST(readings AS TEXT) WHERE first = 900", 900, 1000),
        ("UPDATE blocks SET times_s = x'00', readings = x'', flags = x'', crc32 = 3523407757 WHERE first = 0", 0, 100),
        ("UPDATE blocks SET first = 3950 WHERE first = 3900", 3900, 4000),
        ("UPDATE blocks SET count = 1 << 40", 0, 0),
        ("UPDATE blocks SET count = 50", 0, 0),
    ],
)
def test_rows_that_are_gone_or_changed(path, statement, first, end):
    execute(path, statement)
    assert lost_rows(path) == list(range(first, end))


def wipe_page_of(path, row):
    data = bytearray(path.read_bytes())
    start = data.index(SAMPLES.times_s[row].tobytes()) // 4096 * 4096
    data[start : start + 4096] = bytes(4096)
    path.write_bytes(data)


@pytest.mark.parametrize("row", [1200, 3900])
def test_a_page_that_is_wiped_costs_only_the_blocks_on_it(path, row):
    wipe_page_of(path, row)
    lost = lost_rows(path)
    assert row in lost
    assert len(lost) <= 600


def test_the_end_of_a_killed_run_cannot_be_guessed(path):
    execute(path, "DELETE FROM events")
    wipe_page_of(path, 3900)
    with pytest.raises(InputError, match="truncated or damaged"):
        open_run(path)


def test_the_search_closes_in_on_one_unreadable_block(path, monkeypatch):
    def query(path, statement, span=(), original=database.query_with_pending):
        if statement.startswith("SELECT * FROM blocks") and span[0] <= 1200 < span[1]:
            broken.append(span[1] - span[0])
            error = sqlite3.DatabaseError()
            error.sqlite_errorcode = sqlite3.SQLITE_CORRUPT_INDEX
            raise error
        return original(path, statement, span)

    broken = []
    monkeypatch.setattr(database, "query_with_pending", query)
    monkeypatch.setattr("daq_sampler.runfile.blocks._READINGS_PER_QUERY", 3 * 4096)
    monkeypatch.setattr("daq_sampler.runfile.blocks._FINEST_SEARCH_ROWS", 62)
    assert lost_rows(path) == list(range(1200, 1300))
    assert broken[:9] == [4000, 2000, 1000, 500, 250, 125, 63, 31, 4000]


def test_a_damaged_block_gives_way_to_its_pending_copy(path):
    shutil.copy(path, layout.pending_path(path))
    execute(path, "UPDATE blocks SET crc32 = 'text' WHERE first = 500")
    assert lost_rows(path) == []


def test_opening_reads_no_samples(path, monkeypatch, caplog):
    open_run(path).samples()
    monkeypatch.delattr(layout, "unpack_block")
    assert (open_run(path).count, caplog.messages) == (4000, [])


@pytest.mark.parametrize(("is_whole", "count", "codes"), [(True, 40, ["damaged"]), (False, 0, [])])
def test_a_version_1_file_shows_a_missing_end_only_if_it_took_every_instant(tmp_path, is_whole, count, codes):
    path = shutil.copy(VERSION_1, tmp_path)
    execute(path, "DELETE FROM blocks")
    if not is_whole:
        execute(path, "UPDATE events SET message = 'Accurate enough.'")
    stored = open_run(path)
    assert (stored.count, [warning.code for warning in stored.recording.warnings]) == (count, codes)
    assert stored.setup.timing_std_s == 0


@pytest.mark.parametrize("missing_bytes", [1, 30_000, 200_000, -200])
def test_a_truncated_file_is_named_as_such(path, missing_bytes):
    path.write_bytes(path.read_bytes()[:-missing_bytes])
    with pytest.raises(InputError, match=r"%\.sqlite is truncated or damaged: (its last 1 bytes|.*malformed)"):
        open_run(path)


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA user_version = 4", "version 4, and this program reads up to 3. Upgrade daq-sampler"),
        ("PRAGMA application_id = 0", "%.sqlite is not a daq-sampler run file"),
        ("DELETE FROM meta", "damaged"),
        ("DROP TABLE blocks", "damaged"),
    ],
)
def test_newer_foreign_and_edited_files(path, statement, message):
    execute(path, statement)
    with pytest.raises(InputError, match=message):
        open_run(path)


@pytest.mark.parametrize("content", [b"", b"t,u,y\n" * 100])
def test_other_files_are_refused_and_left_alone(tmp_path, content):
    (tmp_path / "x.sqlite").write_bytes(content)
    with pytest.raises(InputError, match=r"x\.sqlite is not a daq-sampler run file"):
        open_run(tmp_path / "x.sqlite")
    assert (tmp_path / "x.sqlite").read_bytes() == content


def test_a_file_that_is_gone(path):
    stored = open_run(path)
    path.unlink()
    with pytest.raises(InputError, match="cannot be opened"):
        stored.samples()
    with pytest.raises(InputError, match="no such file"):
        open_run(path)
