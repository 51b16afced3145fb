"""Between the rounds of a measurement: which devices stay open, and what a simulated rig remembers."""

import sqlite3
import threading
from contextlib import closing, nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import daq_sampler as daq
from daq_sampler.config.schema import DeviceSection
from daq_sampler.data.rounds import Conclusion
from daq_sampler.jobs import devices
from daq_sampler.jobs.open_rig import OpenRig, open_rig
from daq_sampler.jobs.rig.capture import Capture, Outcome
from daq_sampler.jobs.rig.drives import with_own_noise
from daq_sampler.jobs.rig.rounds import _Reporter
from daq_sampler.jobs.rig.snapshot import Snapshot
from daq_sampler.runfile import layout, writer
from daq_simulator.simulation import Simulation
from tests.acquisition.fakes import LIMITS
from tests.acquisition.rounds import INTENT, PROGRESS, player_at
from tests.planning import rounds
from tests.planning.round_kinds import with_second_output
from tests.support import quick_config
from tests.visa.rigs import rig_config

SCHEDULE = daq.Schedule(np.arange(0, 20_000, 500), 1e-4, 2.0)
LIFE, AGAIN = ["connect", "prepare", "close"], ["connect", "prepare", "reconfigure", "prepare", "close"]


class Noting:
    def note(self, method):
        self.calls.append(method)

    def addresses(self):
        return (f"noting {type(self).__name__} {id(self.calls)}",)

    def connect(self):
        self.note("connect")
        return {"model": type(self).__name__}

    def reconfigure(self, config):
        self.note("reconfigure")
        super().reconfigure(config)

    def prepare(self, plan):
        self.note("prepare")
        return daq.Playback(getattr(plan, "waveform", plan))

    def start(self):
        pass

    def read(self):
        pass

    def stop(self):
        pass

    def close(self):
        self.note("close")


@pytest.fixture
def lab(monkeypatch):
    """A config with a lab's own sampler and generator, and their classes."""

    class Sampler(Noting, daq.Driver):
        def limits(self):
            return replace(LIMITS, tick_s=1e-4, min_gap_s=1e-4)

    class Source(Noting, daq.Generator):
        def limits(self):
            return daq.OutputLimits()

    Sampler.calls, Source.calls = [], []
    plugins = {"drivers": Sampler, "generators": Source, "simulation": Simulation}
    monkeypatch.setattr(devices, "load_plugin", lambda group, *_: plugins[group])
    section = DeviceSection(kind="lab")
    return quick_config().model_copy(update={"driver": section, "generator": section}), Sampler, Source


def serve(opened, config):
    with opened.round(config) as rig:
        assert [device.config for device in rig.devices] == [config, config]
        assert rig.connect() == {"generator model": "Source", "model": "Sampler"}
        with rig.prepared(rig.plan(SCHEDULE)):
            pass


@pytest.mark.parametrize("again", [(False, False), (True, False), (False, True), (True, True)])
def test_a_device_stays_open_only_if_it_says_that_it_can(lab, again):
    config, *kinds = lab
    for kind in (kind for kind, says in zip(kinds, again, strict=True) if says):
        kind.prepares_again = True
    with closing(OpenRig()) as opened:
        serve(opened, config)
        assert [kind.calls[-1] for kind in kinds] == ["prepare" if says else "close" for says in again]
        serve(opened, config.model_copy(update={"sampling": config.sampling.model_copy(update={"settle_s": 1.0})}))
    opened.close()
    assert [kind.calls for kind in kinds] == [AGAIN if says else 2 * LIFE for says in again]


@pytest.mark.parametrize("section", ["driver", "generator"])
def test_other_devices_are_opened_anew(lab, section):
    config, sampler, source = lab
    sampler.prepares_again = source.prepares_again = True
    with closing(OpenRig()) as opened:
        serve(opened, config)
        serve(opened, config.model_copy(update={section: DeviceSection(kind="other")}))
    assert sampler.calls == source.calls == 2 * LIFE


def test_a_device_that_was_not_connected_is_not_kept(lab):
    config, sampler, _ = lab
    sampler.prepares_again = True
    with closing(OpenRig()) as opened:
        with opened.round(config):
            pass
        serve(opened, config)
    assert sampler.calls == ["close", *LIFE]


@pytest.mark.parametrize("options", [{}, {"is_locked": True}])
def test_the_devices_are_locked_between_rounds_unless_the_caller_sees_to_that(lab, options):
    with closing(OpenRig(**options)) as opened:
        serve(opened, lab[0])
        refused = nullcontext() if options else pytest.raises(daq.DeviceError, match="in use")
        with refused, devices.locked(devices.described_rig(lab[0])):
            pass
    with devices.locked(devices.described_rig(lab[0])):
        pass


def play(player, config=None):
    return player.play(config or quick_config(), SCHEDULE, (), INTENT, PROGRESS)


def played(path, *configs, count=0):
    with (player := player_at(path, count)).keeping_the_rounds():
        return [play(player, config).samples().values[:, 1] for config in configs]


def test_a_simulated_plant_rings_on_into_the_next_round(tmp_path):
    config = quick_config(plant={"numerator": [1.0], "denominator": [1.0, 0.1]}, excitation={"amplitudes": 1e-12})
    pushed = config.updated(excitation={"offset": 1.0})
    first, second = played(tmp_path / "m.sqlite", pushed, config)
    # It is pushed until half a ramp after the last instant, and fades through the pause, a ramp and the settling.
    expected = (first[-1] + 0.025) * np.exp(-0.1 * (0.05 + 1.0 + 0.35 + SCHEDULE.ticks * SCHEDULE.tick_s))
    assert second == pytest.approx(expected, rel=2e-3)


def test_noise_goes_on_through_rounds_and_after_a_resumption_and_another_plant_starts_anew(tmp_path):
    config = quick_config(plant={"noise_std": 1.0, "drift_v_per_s": 100.0}, excitation={"amplitudes": 1e-12})
    rounds = played(tmp_path / "m.sqlite", config, config, config.updated(plant={"numerator": [3.0]}))
    rounds += played(tmp_path / "m.sqlite", config, count=3)
    assert [each[0] / 100 for each in rounds] == pytest.approx([0.35, 3.7, 0.35, 0.35], abs=0.05)
    noises = [np.diff(each) for each in rounds]
    assert min(np.std(noises[0] - noises[k]) for k in (1, 3)) > 1
    assert np.array_equal(played(tmp_path / "again.sqlite", config)[0], rounds[0])


def test_only_the_first_round_asks_and_may_replace_a_file(tmp_path):
    (path := tmp_path / "m.sqlite").write_text("old")
    asked = []
    player = player_at(path, overwrite=True, approve=lambda briefing: not asked.append(briefing))
    with player.keeping_the_rounds():
        runs = [play(player), play(player)]
    assert (len(asked), player.count, [run.intent for run in runs]) == (1, 2, [INTENT, INTENT])
    assert [run.count for run in daq.open_run(path).rounds] == [40, 40]


@pytest.mark.parametrize(
    ("fault", "raised", "words"),
    [(KeyboardInterrupt(), daq.RunInterrupted, "between rounds"), (daq.DeviceError("Gone."), daq.RunError, "Gone.\n")],
)
def test_a_fault_names_the_file_once_a_round_is_in_it(tmp_path, fault, raised, words):
    player = player_at(tmp_path / "m.sqlite")
    with pytest.raises(type(fault)) as caught, player.keeping_the_rounds():
        raise fault
    assert caught.value is fault
    play(player := player_at(tmp_path / "m.sqlite"))
    with pytest.raises(raised, match=words) as caught, player.keeping_the_rounds():
        raise fault
    assert caught.value.path == tmp_path / "m.sqlite"


@pytest.mark.parametrize("count", [0, 1])
def test_a_stop_at_the_last_moment_adds_no_round(tmp_path, monkeypatch, count):
    path, stop, header = tmp_path / "m.sqlite", threading.Event(), writer.RunHeader
    played(path, *[quick_config()] * count)
    monkeypatch.setattr("daq_sampler.jobs.rig.capture.RunHeader", lambda *given: stop.set() or header(*given))
    with pytest.raises(daq.DaqSamplerError, match="Nothing was played"):
        play(player_at(path, count, stop))
    assert (len(daq.open_run(path).rounds) if path.exists() else 0) == count


@pytest.mark.parametrize("lets_go", [None, "in a round", "between rounds", "before the end"])
def test_rounds_go_on_while_a_reader_locks_the_file(tmp_path, monkeypatch, lets_go):
    monkeypatch.setattr(writer, "_READER_WAIT_S", 0.001)
    monkeypatch.setattr(writer, "_CLOSING_WAIT_S", 0.2)
    path, conclusion = tmp_path / "m.sqlite", Conclusion(True, "Done.", ())
    expected = played(tmp_path / "free.sqlite", *[quick_config()] * 3)
    with (player := player_at(path)).keeping_the_rounds():
        play(player)
        with closing(sqlite3.connect(path, check_same_thread=False)) as browser:
            browser.executescript("BEGIN; SELECT count(*) FROM blocks")
            play(player)
            if lets_go == "between rounds":
                browser.rollback()
            if lets_go == "in a round":
                add_block = writer.RunWriter.add_block
                monkeypatch.setattr(
                    writer.RunWriter, "add_block", lambda *given: browser.rollback() or add_block(*given)
                )
            play(player)
            assert layout.pending_path(path).exists() == (lets_go in (None, "before the end"))
            if lets_go:
                browser.rollback()
            writer.conclude(path, quick_config(), conclusion)
    stored = daq.open_run(path)
    assert (stored.conclusion, layout.pending_path(path).exists()) == (conclusion, not lets_go)
    for each, values in zip(stored.rounds, expected, strict=True):
        assert (each.complete, each.schedule.ticks.tolist()) == (True, SCHEDULE.ticks.tolist())
        assert np.array_equal(each.samples().values[:, 1], values)


@pytest.mark.parametrize("moves", [False, True])
def test_a_run_stays_where_it_began_if_the_directory_changes(tmp_path, monkeypatch, moves):
    monkeypatch.chdir(tmp_path)
    Path("other").mkdir()
    result = daq.run(
        quick_config(), path="r.sqlite", confirm=lambda _: not monkeypatch.chdir("other" if moves else ".")
    )
    assert (result.path, result.estimate.complete) == (tmp_path / "r.sqlite" if moves else Path("r.sqlite"), True)


def test_one_error_lists_every_device_that_failed_to_connect(lab):
    def fail(device):
        raise daq.DeviceError(f"No {type(device).__name__}.")

    config, sampler, source = lab
    sampler.connect = source.connect = fail
    with closing(OpenRig()) as opened, pytest.raises(daq.DeviceError, match=r"^No Source\.\nNo Sampler\.$"):
        serve(opened, config)
    assert sampler.calls == source.calls == ["close"]


def test_a_device_that_hangs_as_it_closes_is_left_behind(lab, monkeypatch):
    monkeypatch.setattr("daq_sampler.jobs.open_rig.CLOSE_S", 0.01)
    (config, sampler, _), release = lab, threading.Event()
    sampler.close = lambda device: device.note(release.wait(5))
    with closing(OpenRig()) as opened:
        serve(opened, config)
    assert sampler.calls == ["connect", "prepare"]
    release.set()


@pytest.mark.parametrize("options", [{}, {"realtime": True}])
def test_emulators_start_once_and_keep_real_time_only_if_asked(options):
    seen = []
    with closing(OpenRig(emulate=True, **options)) as opened:
        for _ in range(2):
            with opened.round(rig_config("scope")) as rig:
                seen.append((*(each.settings.address for each in rig.devices), rig.simulation.bench.realtime))
    assert seen == [(*seen[0][:2], bool(options))] * 2
    assert all("127.0.0.1" in address for address in seen[0][:2])


def test_a_dry_run_touches_no_device_and_keeps_to_the_rigs_limits(lab):
    config, sampler, source = lab
    with closing(OpenRig(dry_run=True)) as opened, opened.round(config) as rig:
        assert (rig.origin, rig.connect()) == ("simulated", {"model": "simulated plant"})
        assert rig.driver.limits() == sampler(config).limits()
    assert sampler.calls == source.calls == []


@pytest.mark.parametrize("options", [{}, {"realtime": True}])
def test_one_run_has_the_simulator_as_it_is_set_or_the_emulators(options):
    with open_rig(quick_config(driver={"speed": 5.0}), **options) as rig:
        assert (rig.driver.settings.speed, rig.simulation.bench.realtime) == (5.0, bool(options))
    with open_rig(rig_config("scope"), emulate=True) as rig:
        assert rig.origin == "emulated"


def test_a_round_stores_the_seed_of_its_noise(tmp_path):
    assert play(player_at(tmp_path / "m.sqlite"), quick_config(plant={"seed": 7})).config.plant.seed == 7001
    assert with_own_noise(config := quick_config(plant=None), 1) is config


def test_a_round_may_be_played_again_after_five_dropouts_in_a_row_at_most(tmp_path, monkeypatch):
    allowed, dropouts = [], iter([False, True, False, *[True] * 6])

    def drop_out(*_, may_drop_out, **__):
        allowed.append(may_drop_out)
        return Outcome(next(dropouts), None)

    monkeypatch.setattr(Capture, "play", drop_out)
    monkeypatch.setattr("daq_sampler.jobs.rig.rounds.newest_round", lambda _: None)
    play(player := player_at(tmp_path / "m.sqlite"))
    for _ in range(8):
        player.play(quick_config(), SCHEDULE, (), INTENT, PROGRESS, may_drop_out=True)
    assert allowed == [False, *[True] * 7, False]


def test_snapshots_carry_the_progress_of_the_whole(tmp_path):
    snapshots = []
    play(player_at(tmp_path / "m.sqlite", on_update=snapshots.append))
    last = snapshots[-1].measurement
    assert (last.round, last.purpose, len(last.estimate.frequencies_hz)) == (PROGRESS.round, PROGRESS.purpose, 3)


def test_the_live_picture_joins_the_earlier_lines_and_is_only_of_clear_tones():
    def of(gain, tones_hz, **more):
        one = rounds.played(1, 1.0, np.array(gain), error=1e-3, tones_hz=tones_hz, **more)
        return with_second_output(one, rounds.played(1, 1.0, 1e-4, error=1e-3, tones_hz=tones_hz)).estimate

    warned = of([1.0, 1.0, 1e-4], [0.5, 2.0, 3.0], warnings=[daq.DaqWarning("noted", "")])
    earlier = replace(warned, notes=("Noted.",))
    shown, live = [], replace(of([1.0, 1.0, 1.0], [1.0, 2.0, 4.0]), frequencies_hz=np.array([0.0, 2.0, 4.0]))
    for before, now in ((earlier, live), (None, earlier.at_lines(earlier.frequencies_hz == 3))):
        report = _Reporter(replace(PROGRESS, estimate=before), (), shown.append)
        report(Snapshot(Path(), None, "sampling", 0.0, 0, 0, now, None, ()))
    found = [each.measurement.estimate for each in shown]
    assert [each.frequencies_hz.tolist() for each in found] == [[0.5, 2.0, 4.0], []]
    assert {(each.joint, each.record, each.warnings, each.notes) for each in found} == {(None, None, (), ())}
