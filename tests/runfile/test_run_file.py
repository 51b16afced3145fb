import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from daq_sampler import Hold, InputError, Samples, Schedule, open_run
from daq_sampler.data.samples import default_channels
from daq_sampler.data.setup import Setup
from daq_sampler.excitation.building import build_waveform
from daq_sampler.runfile.writer import RunWriter
from tests.support import quick_config

CONFIG = quick_config()
SETUP = Setup((3.1, 7.7, 13.3), default_channels(2), "hardware", hold=Hold(1e-3, 2e-4), waveform=build_waveform(CONFIG))
RNG = np.random.default_rng(0)
SAMPLES = Samples(RNG.random((4000, 3)), RNG.normal(size=(4000, 3)), RNG.integers(0, 3, (4000, 3), np.uint8))
DEVICE = {"model": "Robert'); DROP TABLE blocks;-- µ"}


def writer_at(path, overwrite=False):
    return RunWriter(path, CONFIG, Schedule(np.arange(4000), 1e-4, 2.0), SETUP, DEVICE, overwrite=overwrite)


def add(writer, first, end):
    for row in range(first, end, 100):
        writer.add_block(SAMPLES[row : row + 100])


def assert_holds(path, count):
    found = open_run(path).samples()
    for name in ("times_s", "values", "flags"):
        np.testing.assert_array_equal(getattr(found, name), getattr(SAMPLES[:count], name))


@pytest.fixture
def path(tmp_path):
    writer = writer_at(tmp_path / "a run #1 100%.sqlite")
    add(writer, 0, 4000)
    writer.finish(complete=True, reason="Done.")
    return writer.path


def test_everything_comes_back_from_the_one_file(path):
    assert list(path.parent.iterdir()) == [path]
    stored = open_run(path)
    assert (stored.config, stored.setup, stored.device, stored.complete) == (CONFIG, SETUP, DEVICE, True)
    assert stored.schedule.ticks.tolist() == list(range(4000))
    assert_holds(path, 4000)
    with closing(sqlite3.connect(path)) as connection:
        assert connection.execute("PRAGMA journal_mode").fetchone() == ("delete",)


def test_a_copy_taken_between_blocks_is_whole(tmp_path):
    writer = writer_at(tmp_path / "r.sqlite")
    add(writer, 0, 300)
    shutil.copy(writer.path, tmp_path / "copy.sqlite")
    writer.finish(complete=False, reason="")
    assert not open_run(tmp_path / "copy.sqlite").complete
    assert_holds(tmp_path / "copy.sqlite", 300)


@pytest.mark.parametrize("lets_go", [True, False])
def test_a_reader_that_keeps_its_lock_costs_nothing(tmp_path, monkeypatch, lets_go):
    monkeypatch.setattr("daq_sampler.runfile.writer._CLOSING_WAIT_S", 0.5)
    writer = writer_at(tmp_path / "r.sqlite")
    add(writer, 0, 200)
    with closing(sqlite3.connect(writer.path)) as browser:
        browser.execute("BEGIN")
        browser.execute("SELECT * FROM blocks").fetchone()
        add(writer, 200, 3000)
        assert_holds(writer.path, 3000)
        if lets_go:
            browser.rollback()
        add(writer, 3000, 3100)
        assert_holds(writer.path, 3100)
        add(writer, 3100, 4000)
        writer.finish(complete=True, reason="Done.")
    assert open_run(writer.path).complete
    assert_holds(writer.path, 4000)
    assert len(list(tmp_path.iterdir())) == (1 if lets_go else 2)
    writer_at(writer.path, overwrite=True).finish(complete=False, reason="")
    assert open_run(writer.path).count == 0


@pytest.mark.parametrize("share", [0.001, 0.3, 0.9, 0.9999])
def test_a_truncated_file_is_named_as_such(path, share):
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])
    with pytest.raises(InputError, match="truncated or damaged"):
        open_run(path).samples()


def test_a_flipped_bit_is_caught(path):
    data = bytearray(path.read_bytes())
    data[data.index(SAMPLES.values[1234, 1].tobytes())] ^= 1
    path.write_bytes(data)
    with pytest.raises(InputError, match="sample 1201 fails its checksum"):
        open_run(path).samples()


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA user_version = 99", "Upgrade daq-sampler"),
        ("PRAGMA application_id = 0", "not a daq-sampler run file"),
        ("DELETE FROM blocks WHERE first = 500", "missing"),
        ("DELETE FROM meta", "damaged"),
    ],
)
def test_newer_foreign_and_edited_files(path, statement, message):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.execute(statement)
    with pytest.raises(InputError, match=message):
        open_run(path).samples()


@pytest.mark.parametrize("content", [b"", b"t,u,y\n" * 100])
def test_other_files_are_refused_and_left_alone(tmp_path, content):
    (tmp_path / "x.sqlite").write_bytes(content)
    with pytest.raises(InputError, match="not a daq-sampler run file"):
        open_run(tmp_path / "x.sqlite")
    assert (tmp_path / "x.sqlite").read_bytes() == content
