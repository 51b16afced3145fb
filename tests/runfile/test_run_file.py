import platform
import shutil
import sqlite3
import threading
import zlib
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import numpy as np
import pytest

from daq_sampler import DaqSamplerError, DaqWarning, InputError, Samples, __version__, open_run
from daq_sampler.runfile import database, layout, writer as writing
from daq_sampler.runfile.blocks import joined
from daq_sampler.runfile.reader import is_run_file, read_blocks
from tests.runfile.runs import (
    CONFIG,
    DEVICE,
    SAMPLES,
    SCHEDULE,
    SETUP,
    add,
    assert_holds,
    assert_same,
    execute,
    writer_at,
)

pytestmark = pytest.mark.usefixtures("small_blocks")


@contextmanager
def locked(path, statement="BEGIN"):
    """As a database browser keeps it."""
    with closing(sqlite3.connect(path, check_same_thread=False)) as browser:
        browser.execute(statement)
        browser.execute("SELECT * FROM blocks").fetchone()
        yield browser


@pytest.fixture
def writer(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "_READER_WAIT_S", 0.001)
    monkeypatch.setattr(writing, "_CLOSING_WAIT_S", 0.02)
    writer = writer_at(tmp_path / "r.sqlite")
    add(writer, 0, 200)
    yield writer
    writer._reserve.close()
    writer._close()


def test_everything_comes_back_from_the_one_file(path):
    assert list(path.parent.iterdir()) == [path]
    stored = open_run(str(path))
    assert (stored.config, stored.setup, stored.device, stored.path) == (CONFIG, SETUP, DEVICE, path)
    assert (stored.complete, stored.reason, stored.count, stored.recording.warnings) == (True, "Done.", 4000, ())
    assert stored.schedule.ticks.tolist() == SCHEDULE.ticks.tolist()
    assert_holds(path, 4000)
    system = f"{platform.system()} {platform.release()}"
    python = platform.python_version()
    assert stored.versions == {"daq-sampler": __version__, "python": python, "numpy": np.__version__, "system": system}
    for moment in (stored.started_at, stored.events[0].time):
        assert abs(datetime.fromisoformat(moment) - datetime.now(UTC)) < timedelta(minutes=5)
        assert len(moment) == len("2026-01-01T00:00:00.000+00:00")


def test_the_file_is_as_the_manual_says(path):
    assert [execute(path, f"PRAGMA {name}")[0][0] for name in ("journal_mode", "user_version")] == ["delete", 3]
    assert execute(path, "SELECT first FROM schedule") == [(0,), (1500,), (3000,)]
    assert execute(path, "SELECT number, code, stored FROM events") == [(0, "complete", 4000)]
    blobs = [array[100:200].tobytes() for array in (SAMPLES.times_s, SAMPLES.values, SAMPLES.flags)]
    assert execute(path, "SELECT * FROM blocks")[1] == (100, 100, zlib.crc32(b"".join(blobs)), *blobs)


def test_numbers_of_any_type_are_stored_as_doubles():
    single = Samples(np.ones((1, 2), np.float32), np.ones((1, 2), np.float32), np.zeros((1, 2), np.uint8))
    assert_same(layout.unpack_block(layout.pack_block(0, single), 2), Samples.of([1], [[1, 1]]))


def test_blocks_come_in_a_bounded_size_and_from_any_boundary(path, monkeypatch):
    spans, query = [], database.query
    assert [len(block) for block in open_run(path).blocks()] == [300] * 13 + [100]
    assert [len(block) for block in joined([SAMPLES[:299], SAMPLES[:1]] * 2, 3)] == [300, 300]
    monkeypatch.setattr(
        database, "query", lambda *asked: spans.extend(asked[2:] * ("* FROM blocks" in asked[1])) or query(*asked)
    )
    assert_same(Samples.join(read_blocks(path, 500, 2300), 3), SAMPLES[500:2300])
    assert sorted(set(filter(None, spans))) == [(500, 1450), (1500, 2300)]
    assert list(read_blocks(path.with_name("none"), 500, 500)) == []


def test_a_commit_reaches_the_disk_before_it_counts(writer):
    with locked(writer.path):
        add(writer, 200, 300)
    for connection in (writer._main, writer._pending):
        names = ("synchronous", "fullfsync", "cache_spill")
        assert [connection.execute(f"PRAGMA {name}").fetchone()[0] for name in names] == [3, 1, 0]


def test_a_run_that_has_not_ended_is_whole_so_far_and_says_so(writer, tmp_path):
    writer.add_event(warning := DaqWarning("first", "Message.", "Remedy."))
    add(writer, 200, 300)
    shutil.copy(writer.path, tmp_path / "copy.sqlite")
    assert_holds(tmp_path / "copy.sqlite", 300)
    recording, share = open_run(writer.path).recording, "The run is incomplete, with 300 of 4,000 samples."
    unknown = "The run is still going, or it was cut off without a chance to say why."
    assert (recording.complete, recording.warnings) == (
        False,
        (warning, DaqWarning("incomplete", f"{share} {unknown}")),
    )
    writer.finish(complete=False, reason="Why.", warnings=[warning])
    assert open_run(writer.path).recording.warnings == (warning, warning, DaqWarning("incomplete", f"{share} Why."))
    assert execute(writer.path, "SELECT number FROM events") == [(0,), (1,), (2,)]


def test_another_thread_may_write(writer):
    thread = threading.Thread(target=add, args=(writer, 200, 300))
    thread.start()
    thread.join()
    assert_holds(writer.path, 300)


def test_a_run_with_nothing_in_it_opens(tmp_path):
    writer = writer_at(tmp_path / "r.sqlite")
    assert open_run(writer.path).samples().values.shape == (0, 3)
    writer.finish(complete=False, reason="")
    with pytest.raises(sqlite3.ProgrammingError, match="closed"):
        writer._main.execute("SELECT 1")


@pytest.mark.parametrize("lets_go", [True, False])
def test_a_reader_that_keeps_its_lock_costs_nothing(writer, tmp_path, lets_go):
    with locked(writer.path) as browser:
        add(writer, 200, 300)
        add(writer, 300, 3900)
        writer.add_event(DaqWarning("meanwhile", ""))
        assert_holds(writer.path, 3900)
        if lets_go:
            browser.rollback()
        add(writer, 3900, 4000)
        assert execute(writer.path, "SELECT count(*) FROM blocks") == [(19 if lets_go else 2,)]
        assert execute(writer.path, "SELECT * FROM events") == []
        assert_holds(writer.path, 4000)
        writer.finish(complete=True, reason="Done.")
    assert [event.code for event in open_run(writer.path).events] == ["meanwhile", "complete"]
    assert_holds(writer.path, 4000)
    assert len(list(tmp_path.iterdir())) == (1 if lets_go else 2)


def test_pending_rows_move_over_during_the_run_and_may_stay_behind_as_copies(writer, monkeypatch):
    def held_open(_):
        raise PermissionError

    with locked(writer.path):
        add(writer, 200, 300)
        writer.add_event(DaqWarning("meanwhile", ""))
    with monkeypatch.context() as patch:
        patch.setattr(Path, "unlink", held_open)
        add(writer, 300, 400)
    assert execute(writer.path, "SELECT count(*) FROM blocks") == [(4,)]
    assert [event.code for event in open_run(writer.path).events] == ["meanwhile"]
    add(writer, 400, 500)
    assert execute(layout.pending_path(writer.path), "SELECT count(*) FROM blocks") == [(2,)]
    assert_holds(writer.path, 500)


@contextmanager
def locked_for_a_moment(path, statement):
    with locked(path, statement) as browser:
        (timer := threading.Timer(0.03, browser.rollback)).start()
        yield
        timer.join()


def test_a_short_lock_is_waited_for(writer, tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "_CLOSING_WAIT_S", 5.0)
    with locked_for_a_moment(writer.path, "BEGIN EXCLUSIVE"):
        assert_holds(writer.path, 200)
    with locked(writer.path):
        add(writer, 200, 300)
        assert writer._main.execute("PRAGMA busy_timeout").fetchone() == (0,)
        with locked_for_a_moment(layout.pending_path(writer.path), "BEGIN"):
            add(writer, 300, 400)
        assert writer._pending.execute("PRAGMA busy_timeout").fetchone() == (5000,)
    with locked_for_a_moment(writer.path, "BEGIN"):
        writer.finish(complete=True, reason="")
    assert list(tmp_path.iterdir()) == [writer.path]


@pytest.mark.parametrize("which", [lambda path: path, layout.pending_path])
def test_a_file_that_stays_locked_is_not_taken_for_damaged(writer, monkeypatch, which):
    monkeypatch.setattr(database, "_WRITER_WAIT_S", 0.01)
    with locked(writer.path):
        add(writer, 200, 300)
    stored = open_run(writer.path)
    with locked(which(writer.path), "BEGIN EXCLUSIVE"):
        for read in (stored.samples, lambda: open_run(writer.path)):
            with pytest.raises(InputError, match=r"r\.sqlite is locked by another program"):
                read()


def test_a_reader_keeps_its_turn_once_it_has_it(writer):
    with database._snapshot(writer.path):
        add(writer, 200, 300)
    assert execute(writer.path, "SELECT count(*) FROM blocks") == [(2,)]


def test_a_full_disk_is_named_and_leaves_what_was_stored(writer):
    writer._main.execute("PRAGMA max_page_count = 1")
    with pytest.raises(DaqSamplerError, match=r"r\.sqlite could not be written: database or disk is full"):
        add(writer, 200, 400)
    assert writer._reserve.tell() == 1 << 17
    writer.finish(complete=False, reason="Full.")
    assert (open_run(writer.path).reason, writer._reserve.closed) == ("Full.", True)
    assert_holds(writer.path, 200)


def test_the_reserve_lies_beside_the_run_and_is_not_needed(tmp_path, monkeypatch):
    def no_room(_):
        raise OSError

    asked = []
    reserve = SimpleNamespace(write=no_room, close=lambda: None)
    monkeypatch.setattr(writing.tempfile, "TemporaryFile", lambda **options: asked.append(options) or reserve)
    writer_at(tmp_path / "r.sqlite").finish(complete=True, reason="")
    assert asked == [{"buffering": 0, "dir": tmp_path}]


def test_a_commit_that_is_stuck_does_not_hold_up_the_ending(writer):
    with (
        writer._lock,
        pytest.raises(DaqSamplerError, match=r"r\.sqlite could not be written: the disk does not answer\."),
    ):
        writer.finish(complete=True, reason="")
    writer._main.execute("SELECT 1")  # the stuck commit still has its connection


def test_a_file_that_cannot_be_made_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "TABLES", "nonsense")
    with pytest.raises(DaqSamplerError, match=r"r\.sqlite could not be written: .*syntax"):
        writer_at(tmp_path / "r.sqlite")
    assert list(tmp_path.iterdir()) == []


def test_a_file_that_vanishes_is_not_made_again_without_its_config(tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "replace", lambda *_: None)
    with pytest.raises(DaqSamplerError, match="could not be written"):
        writer_at(tmp_path / "r.sqlite")


def refuse(*_):
    raise OSError(5, "No.")


@pytest.mark.parametrize("fault", [None, "rename", "last check", "exists"])
def test_side_files_go_or_stay_with_the_old_run(tmp_path, monkeypatch, fault):
    old = {f"r.sqlite{end}": end for end in ("", "-journal", "-wal", "-shm", "-pending", "-pending-journal")}
    for name, text in old.items():
        (tmp_path / name).write_text(text)
    if fault == "rename":
        monkeypatch.setattr(Path, "replace", refuse)
    if fault:
        with pytest.raises(DaqSamplerError, match=r"No\.|exists"):
            writer_at(tmp_path / "r.sqlite", fault != "exists", last_check=refuse if fault == "last check" else None)
        assert {file.name: file.read_text() for file in tmp_path.iterdir()} == old
    else:
        monkeypatch.setattr(writing, "_open_durable", lambda _: None)  # SQLite would tidy up some of them
        writer_at(tmp_path / "r.sqlite", True)._reserve.close()
        assert [file.name for file in tmp_path.iterdir()] == ["r.sqlite"]


@pytest.mark.parametrize(("place", "uri"), [("C:/r.sqlite", "///C:/r.sqlite"), ("//host/share/r", "////host/share/r")])
def test_a_windows_path_names_no_host(monkeypatch, place, uri):
    monkeypatch.setattr(sqlite3, "connect", lambda name, **options: SimpleNamespace(name=name, **options))
    connection = layout.connect(SimpleNamespace(resolve=lambda: PureWindowsPath(place)), 2.0)
    assert (connection.name, connection.uri, connection.timeout) == (f"file:{uri}?mode=rw", True, 2.0)


def test_a_run_file_is_known_by_its_name_or_its_content(path, tmp_path):
    for name, content in {"run": path.read_bytes(), "cut": path.read_bytes()[:5000], "text": b"t,u,y\n" * 99}.items():
        (tmp_path / name).write_bytes(content)
    execute(tmp_path / "other", "CREATE TABLE t (x)")
    names = ("none.SQLite", "run", "cut", "text", "other", "none")
    assert [is_run_file(tmp_path / name) for name in names] == [True, True, True, False, False, False]
    assert not (tmp_path / "none").exists()
