"""What surrounds the rounds: the question, the file, stops, kills and resuming, the commands and the drivers."""

import json
import sqlite3
import subprocess
import threading
import time
from contextlib import closing

import numpy as np
import pytest

import daq_sampler as daq
from daq_sampler.config.examples import example_path
from daq_sampler.jobs.devices import true_response
from daq_sampler.jobs.rig import measure as job
from daq_sampler.runfile import layout
from tests.planning.plants import measure_config, modal
from tests.support import COMMAND, cli, quick_config, write_config

CONFIG = measure_config(modal((40, 0.1, 1)), (10, 100))


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    questions, snapshots = [], []
    result = daq.measure(
        CONFIG,
        path=tmp_path_factory.mktemp("measured") / "m.sqlite",
        confirm=lambda text: not questions.append(text),
        on_update=snapshots.append,
    )
    return result, questions, snapshots


def test_one_question_states_the_limits_of_all_the_rounds(measured):
    result, (question,), _ = measured
    assert result.rounds > 2
    for words in ("never beyond -0.99 to 0.99 V", "at most 120 s", "from 10 to 100 Hz", "y outside -2 to 2"):
        assert words in question


def test_snapshots_follow_the_whole(measured):
    result, _, snapshots = measured
    assert {each.measurement.round for each in snapshots} == set(range(1, result.rounds + 1))
    first, last = snapshots[0].measurement, snapshots[-1].measurement
    assert (first.models, first.rig_time_s, "quiet" in first.purpose) == ((), 0, True)
    assert last.models[0].poles[0].natural_frequency_hz == pytest.approx(40, rel=0.02)
    assert len(last.estimate.frequencies_hz) > len(snapshots[-1].estimate.frequencies_hz)


def test_the_file_holds_every_round_and_plain_sql_reads_it(measured):
    stored = daq.open_run(measured[0])
    assert (stored.complete, stored.config.to_dict()) == (True, CONFIG.to_dict())
    assert stored.count == sum(len(each.schedule) for each in stored.rounds) == len(stored.samples())
    with closing(sqlite3.connect(stored.path)) as database:
        rows = database.execute("SELECT count, readings FROM blocks ORDER BY first").fetchall()
        firsts = [first for (first,) in database.execute("SELECT first FROM rounds ORDER BY number")]
    readings = np.vstack([np.frombuffer(blob, "<f8").reshape(count, -1) for count, blob in rows])
    for each, part in zip(stored.rounds, np.split(readings, firsts[1:]), strict=True):
        assert np.array_equal(part, each.samples().values)
        assert np.array_equal(each.samples().times_s[:, 0], each.schedule.instants_s)
        assert [event.code for event in each.events] == ["complete"]


def test_damage_is_put_down_to_its_round(measured, tmp_path):
    path = tmp_path / "copy.sqlite"
    path.write_bytes(measured[0].path.read_bytes())
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("UPDATE blocks SET crc32 = 0 WHERE first = (SELECT first FROM rounds WHERE number = 2)")
    (warning,) = (each for each in daq.estimate(path).warnings if each.code == "damaged")
    assert warning.message.startswith("In round 2:")
    assert "between numbers 1 and" in warning.message


def test_other_commands_take_the_file(measured, tmp_path):
    path = measured[0].path
    assert cli("export", path, "--round", 2, "-o", tmp_path / "round.csv").returncode == 0
    alone = daq.estimate(daq.open_run(path).rounds[1])
    assert np.allclose(daq.estimate(tmp_path / "round.csv").response, alone.response)
    with pytest.raises(daq.InputError, match="--round N"):
        daq.export(path, tmp_path / "all.csv")
    with pytest.raises(daq.InputError, match="their own tones"):
        daq.estimate(path, frequencies_hz=[1.0])
    daq.export(path, tmp_path / "response.csv", frf=True)
    assert len(daq.fit_model(path).denominator) == 3
    assert daq.estimate(path, plain=True).plain
    daq.write_report(path, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("daq-sampler measure config.toml", "Fitted model", "very quiet"))


def test_declining_or_stopping_first_plays_nothing_and_keeps_an_old_file(tmp_path):
    path, stop = tmp_path / "m.sqlite", threading.Event()
    path.write_text("old")
    stop.set()
    for options in ({"confirm": lambda _: False}, {"stop": stop}):
        with pytest.raises(daq.DaqSamplerError, match="Nothing was played"):
            daq.measure(CONFIG, path=path, overwrite=True, **options)
    assert path.read_text() == "old"


def before_round(monkeypatch, number, action):
    round_config = job.round_config
    monkeypatch.setattr(
        job, "round_config", lambda *given: (given[2] == number and action(*given)) or round_config(*given)
    )


def assert_resumes(path, rounds_kept):
    before = daq.open_run(path)
    kept = before.samples().values
    assert (before.complete, len(before.rounds)) == (False, rounds_kept)
    assert daq.estimate(path).warnings[0].code == "incomplete"
    result = daq.measure(CONFIG, path=path, resume=True)
    assert (result.reached, result.estimate.warnings) == (True, ())
    assert np.array_equal(daq.open_run(path).samples().values[: len(kept)], kept)


def test_a_stop_between_rounds_keeps_them(tmp_path, monkeypatch):
    stop = threading.Event()
    before_round(monkeypatch, 3, lambda *_: stop.set())
    result = daq.measure(CONFIG, path=tmp_path / "m.sqlite", stop=stop)
    assert (result.reached, result.estimate.complete) == (False, False)
    assert_resumes(result.path, 2)


@pytest.mark.parametrize(
    ("fault", "raised"), [(KeyboardInterrupt(), daq.RunInterrupted), (daq.DeviceError("Unplugged."), daq.RunError)]
)
def test_an_interruption_or_a_fault_between_rounds_names_the_file(tmp_path, monkeypatch, fault, raised):
    def fail(*_):
        monkeypatch.undo()
        raise fault

    before_round(monkeypatch, 2, fail)
    with pytest.raises(raised) as caught:
        daq.measure(CONFIG, path=tmp_path / "m.sqlite")
    assert_resumes(caught.value.path, 1)


def test_a_killed_measurement_resumes(tmp_path):
    path = tmp_path / "m.sqlite"
    command = [*COMMAND, "measure", write_config(tmp_path, CONFIG), "-o", path, "--realtime", "--view", "none"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (path.exists() and sum(r.count for r in daq.open_run(path).rounds[1:])):
            time.sleep(0.02)
        process.kill()
    assert_resumes(path, len(daq.open_run(path).rounds))


def test_rows_left_pending_by_a_round_are_taken_in_before_the_next(tmp_path, monkeypatch):
    path, counts = tmp_path / "m.sqlite", []

    def leave_pending(*_):
        counts.append(daq.open_run(path).count)
        with closing(sqlite3.connect(layout.pending_path(path))) as pending:
            pending.executescript(layout.TABLES)
            pending.execute("ATTACH ? AS run", (str(path),))
            for table in ("blocks", "events"):
                pending.executescript(f"INSERT INTO {table} SELECT * FROM run.{table}; DELETE FROM run.{table}")

    before_round(monkeypatch, 2, leave_pending)
    first = daq.open_run(daq.measure(CONFIG, path=path)).rounds[0]
    assert (first.complete, np.isfinite(first.samples().values).all(1).sum()) == (True, counts[0])
    assert not layout.pending_path(path).exists()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"safety": {"peak_v": None}}, r"safety.peak_v: \[measure\] needs"),
        ({"measure": {"band_hz": [100, 10]}}, "measure.band_hz: 100 is not well below 10"),
        ({"measure": {"max_time_s": 0.5}}, "measure.max_time_s: .* about 5 s"),
        ({"excitation": {"offset": 1.0}}, "excitation.offset: 1 V leaves no room"),
        ({"excitation": {"frequencies_hz": [1.0, 1.0]}}, "is there twice"),
        ({"generator": {"kind": "external"}}, "cannot be given new tones"),
        ({"driver": {"kind": "serial"}, "sampling": None, "estimation": {"input": "commanded"}}, "covers 0 to 5 V"),
        ({"sampling": {"rate_limit": {"samples": 1, "span_s": 100.0}}}, "not even a first round"),
    ],
)
def test_what_cannot_be_measured_is_refused(tmp_path, changes, words):
    with pytest.raises(daq.InputError, match=words):
        daq.measure(CONFIG.updated(**changes), path=tmp_path / "m.sqlite")
    assert not list(tmp_path.glob("*.sqlite"))


def test_each_command_says_which_config_and_file_it_needs(measured, tmp_path):
    with pytest.raises(daq.InputError, match="Use 'daq-sampler measure'"):
        daq.run(CONFIG, path=tmp_path / "r.sqlite")
    with pytest.raises(daq.InputError, match=r"Add \[measure\]"):
        daq.measure(quick_config())
    with pytest.raises(daq.InputError, match="no measurement to resume"):
        daq.measure(CONFIG, path=daq.run(quick_config(), path=tmp_path / "r.sqlite").path, resume=True)
    with pytest.raises(daq.InputError, match=r"excitation\.offset: .* has 0\.0, but now it is 0\.1"):
        daq.measure(CONFIG.updated(excitation={"offset": 0.1}), path=measured[0].path, resume=True)
    assert daq.check_rig(CONFIG).to_json()["highest_v"] < 0.01
    assert daq.check_loopback(CONFIG, path=tmp_path / "loop.sqlite").passed


def test_the_demo_finds_three_resonances(tmp_path):
    done = cli("demo", "structure", "--speed", 1000, "--json", cwd=tmp_path)
    result = json.loads(done.stdout)
    assert (done.returncode, result["reached"], result["rig_time_s"] < 20) == (0, True, True)
    assert [round(pole["natural_frequency_hz"]) for pole in result["model"]["poles"]] == [23, 97, 311]


@pytest.mark.parametrize(
    ("name", "band_hz"),
    [
        ("arduino-uno", (20, 200)),
        ("arduino-mcp4921", (60, 400)),
        ("ni-x-series", (100, 1000)),
        ("ni-dense", (50, 500)),
        ("visa-bench", (10, 100)),
        ("visa-meters", (0.5, 5)),
    ],
)
def test_every_driver_measures_its_emulated_rig(tmp_path, request, name, band_hz):
    if name.startswith("arduino"):
        request.getfixturevalue("avr_tools")
    config = daq.load_config(example_path(name)).updated(
        safety={"peak_v": 3.0}, measure={"band_hz": band_hz, "max_time_s": 300}
    )
    estimate = (result := daq.measure(config, path=tmp_path / "m.sqlite", emulate=True)).estimate
    errors = (
        np.abs(true_response(config, estimate.frequencies_hz) / estimate.response - 1) / estimate.relative_uncertainty
    )
    assert (result.reached, estimate.origin, np.mean(errors**2 < 3) > 0.8) == (True, "emulated", True)
    assert {warning.code for warning in estimate.warnings} <= {"separate-clocks", "outliers"}  # a DAC's steps


def test_a_slew_limit_that_the_dacs_smallest_tones_break_is_named(tmp_path):
    config = daq.load_config(example_path("arduino-uno")).updated(
        safety={"peak_v": 3.0, "slew_v_per_s": 3.0}, measure={"band_hz": [3, 200]}
    )
    with pytest.raises(daq.InputError, match="would pass the slew limit"):
        daq.measure(config, path=tmp_path / "m.sqlite", dry_run=True)
