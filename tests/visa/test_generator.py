"""The generator by itself, judged by the voltage that it puts on the bench."""

import threading
import time
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, strategies as st

from daq_drivers.visa.arbitrary import Arbitrary, choose_rate_hz
from daq_drivers.visa.generator import VisaGenerator
from daq_drivers.visa.profiles import GeneratorProfile
from daq_sampler.data.waveform import Waveform
from daq_sampler.errors import DeviceError, InputError
from daq_sampler.excitation.building import build_waveform
from daq_sampler.jobs.devices import simulation_for
from daq_sampler.jobs.rig.run import run
from daq_simulator.visa.server import Fault
from tests.visa.rigs import rig_config

LONG = {"window_s": 60.0}
SLOW = {"frequencies_hz": [0.05], "amplitudes": 0.1, "offset": 3.0}
PROFILE = VisaGenerator(rig_config("scope")).settings.profile_as(GeneratorProfile)


@pytest.fixture(autouse=True)
def _timed_from_the_trigger(lab):
    lab.alter("generator", filter_delay_points=0.0)


@contextmanager
def prepared(realtime=False, **sections):
    config = rig_config("meters", **sections)
    with simulation_for(config, realtime=realtime).emulated() as wired, closing(VisaGenerator(wired)) as generator:
        generator.connect()
        yield generator, generator.prepare(build_waveform(config)).waveform


@pytest.mark.parametrize("load", [{}, {"load_ohms": 50.0}, {"load_ohms": 600.0}])
def test_the_output_is_the_waveform_on_any_load_and_ends_idle_with_no_help(lab, load):
    with prepared(generator=load, excitation={"offset": -1.0}) as (generator, waveform):
        assert not lab.output_from_now().any()
        generator.start()
    times_s = np.linspace(waveform.start_s, waveform.stop_s + 5, 5000)
    played_v = lab.bench.clean(0, lab.bench.triggers_s[0] - waveform.start_s + times_s)
    np.testing.assert_allclose(played_v, waveform.at(times_s), atol=0.012)
    assert np.abs(played_v[times_s > waveform.stop_s]).max() < 1e-4


def test_a_burst_of_many_periods_is_as_true_as_a_short_one(lab):
    excitation = {"frequencies_hz": [1013.0, 3007.0, 4421.0], "offset": -1.0}
    sections = {"sampling": {"window_s": 4.0, "tick_s": 2e-4}, "safety": {"idle_v": 0.5}}
    with prepared(excitation=excitation, **sections) as (generator, waveform):
        generator.start()
    times_s = np.random.default_rng(0).uniform(waveform.start_s, waveform.stop_s + 1, 5000)
    played_v = lab.bench.clean(0, lab.bench.triggers_s[0] - waveform.start_s + times_s)
    np.testing.assert_allclose(played_v, waveform.at(times_s), atol=0.004)
    assert np.std(played_v - waveform.at(times_s)) < 3e-4 * played_v.std()


def test_a_load_halves_the_range(lab):
    config = rig_config("scope", generator={"load_ohms": 50.0}, excitation={"amplitudes": 2.0})
    with pytest.raises(InputError, match="covers -5 to 5 V"):
        run(config, emulate=True)


def test_the_whole_range_can_be_used(lab):
    with prepared(excitation={"frequencies_hz": [1.0], "amplitudes": 1.0, "offset": 9.0}) as (generator, _):
        generator.start()
        assert lab.output_from_now().max() == pytest.approx(10, abs=1e-3)


@pytest.mark.parametrize("idle_v", [0.0, -1.5])
def test_a_stop_fades_to_the_idle_level_in_small_steps(lab, idle_v):
    with prepared(excitation=SLOW, sampling=LONG, safety={"idle_v": idle_v}) as (generator, _):
        generator.start()
        lab.bench.wait_until(5.0)
        generator.stop()
        fade_v = lab.bench.clean(0, np.linspace(5.0, lab.bench.now_s, 4000))
        generator.stop()
    assert lab.bench.now_s < 5.5
    assert fade_v[0] > 2.5 or fade_v[1] > 2.5
    assert np.abs(np.diff(fade_v)).max() < 0.1 * (3.1 - idle_v)
    assert idle_v - 1e-3 < fade_v.min()
    np.testing.assert_allclose(lab.output_from_now(), idle_v, atol=1e-9)
    assert lab.instrument("generator").refused == []
    lab.instrument("generator").execute("*TRG")
    np.testing.assert_allclose(lab.output_from_now(), idle_v, atol=1e-9)


def test_in_real_time_a_fade_lasts_as_long_as_the_ramp(lab):
    with prepared(realtime=True, excitation=SLOW | {"ramp_s": 0.6}, sampling=LONG) as (generator, _):
        generator.start()
        time.sleep(0.6)
        began_s = lab.bench.now_s
        generator.stop()
    assert lab.bench.clean(0, np.array([began_s + 0.1]))[0] > 2.5
    assert lab.bench.now_s > began_s + 0.55
    assert not lab.output_from_now().any()


@pytest.mark.parametrize("idle_v", [0.0, 2.0])
def test_near_its_end_the_waveform_keeps_its_own_ramp(lab, idle_v):
    sections = {"sampling": {"window_s": 0.1, "settle_s": 0.0}, "safety": {"idle_v": idle_v}}
    with prepared(realtime=True, **sections) as (generator, waveform):
        generator.start()
        time.sleep(0.15)
        generator.stop()
    times_s = np.linspace(waveform.start_s, waveform.stop_s + 2, 3000)
    played_v = lab.bench.clean(0, lab.bench.triggers_s[0] - waveform.start_s + times_s)
    np.testing.assert_allclose(played_v, waveform.at(times_s), atol=0.03)


def test_an_idle_level_is_held_from_prepare_on_and_its_interruption_is_told(lab):
    result = run(rig_config("meters", safety={"idle_v": 0.5}), emulate=True)
    assert "idle-interrupted" in {warning.code for warning in result.estimate.warnings}
    with prepared(safety={"idle_v": 0.5}):
        np.testing.assert_allclose(lab.output_from_now(), 0.5, atol=1e-4)


def test_a_stop_gets_past_a_call_that_is_stuck(lab):
    lab.orders["generator"].append(lambda server: server.faults.append(Fault("late", "*OPC?")))
    failures = []

    def start():
        with pytest.raises(DeviceError) as caught:
            generator.start()
        failures.append(caught.value)

    with prepared() as (generator, _):
        thread = threading.Thread(target=start)
        thread.start()
        while "*OPC?" not in lab.servers["generator"].messages:
            time.sleep(0.01)
        generator.stop()
        assert thread.is_alive()
        assert not lab.instrument("generator").state["output"]
        # The late reply now sets the stuck call free, and it must go no further.
        ((connection, reply),) = lab.servers["generator"]._late_replies.items()
        connection.sendall(reply)
        thread.join()
    assert "was not sent" in str(failures[0])
    assert lab.bench.triggers_s == []


def test_a_stopped_generator_starts_only_when_prepared_again(lab):
    with prepared() as (generator, waveform):
        generator.stop()
        with pytest.raises(DeviceError, match="Prepare it again"):
            generator.start()
        generator.prepare(waveform)
        generator.start()
    assert len(lab.bench.triggers_s) == 1


@pytest.mark.parametrize(("idle_v", "offset_v"), [(2.0, 2.0), (0.0, 2.0), (10.0, 5.0)])
def test_a_further_waveform_is_loaded_with_no_reset_while_the_idle_level_holds(lab, idle_v, offset_v):
    sections = {"safety": {"idle_v": idle_v}, "excitation": {"offset": offset_v, "amplitudes": 0.01}}
    with prepared(**sections) as (generator, first):
        generator.start()
        lab.bench.wait_until(10.0)
        generator.stop()
        seen_v, instrument, waveform = [], lab.instrument("generator"), replace(first, amplitudes_v=(1.5, 0.5, 1.0))
        change = instrument.change

        def change_and_look(*setting):
            """Also between the commands of one message."""
            change(*setting)
            instrument.after_message()
            seen_v.append(lab.output_from_now())

        instrument.change = change_and_look
        assert generator.prepare(waveform).warnings == ()
        instrument.change = change
        generator.start()
    assert np.abs(np.array(seen_v) - idle_v).max() < 0.012 + abs(idle_v - offset_v) / 64
    assert (lab.servers["generator"].messages.count("*RST"), instrument.state["autorange"]) == (1, False)
    times_s = np.linspace(waveform.start_s, waveform.stop_s + 1, 2000)
    played_v = lab.bench.clean(0, lab.bench.triggers_s[1] - waveform.start_s + times_s)
    np.testing.assert_allclose(played_v, waveform.at(times_s), atol=0.05)


@pytest.mark.parametrize(("profile", "again"), [({"setup": []}, False), ({"setup": [], "reload": []}, True)])
def test_another_instrument_is_reloaded_only_if_its_profile_says_how(profile, again):
    assert VisaGenerator(rig_config("scope", generator={"profile": profile})).prepares_again == again


def test_a_generator_left_running_is_not_touched_by_connect_and_is_silenced_by_prepare(lab):
    lab.orders["generator"].append(
        lambda server: server.instrument.execute("NONSENSE") or server.instrument.execute("OUTP 1")
    )
    config = rig_config("meters")
    with simulation_for(config).emulated() as wired, closing(VisaGenerator(wired)) as generator:
        generator.connect()
        generator.stop()
        assert lab.servers["generator"].messages == ["*IDN?"]
        generator.prepare(build_waveform(config))
        assert not lab.output_from_now().any()


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"excitation": {"amplitudes": 1e-4}}, "excitation.amplitudes: .* no less than 0.002 V"),
        ({"generator": {"fade_s": 3.0}, "realtime": True}, "generator.fade_s: 3 s is longer than the ramp of 0.2 s"),
    ],
)
def test_what_cannot_be_played_is_refused_before_the_instrument_is_touched(lab, sections, message):
    with pytest.raises(InputError, match=message), prepared(**sections):
        pass
    assert lab.servers["generator"].messages == ["*IDN?"]


@pytest.mark.parametrize("stand_in", ["dry_run", "emulate"])
def test_a_run_whose_ramps_overfill_the_memory_is_refused_in_a_dry_run_too(lab, stand_in):
    config = rig_config("meters", generator={"profile": {"max_points": 210}})
    with pytest.raises(InputError, match=r"sampling.window_s: the run plays for 2.86\d* s .* 2.597 s of a 7.7 Hz"):
        run(config, **{stand_in: True})


def test_a_rate_that_the_instrument_changes_is_refused(lab):
    with (
        pytest.raises(DeviceError, match="shift every tone"),
        prepared(generator={"profile": {"select": ["FUNC ARB"]}}),
    ):
        pass


@given(st.floats(-3, 6), st.floats(0.0, 4.9), st.floats(-2, 2), st.sampled_from([0.0, 0.1]))
def test_points_fit_the_memory_span_the_dac_and_rest_at_idle(log_hz, log_periods, idle_v, ramp_part):
    top_hz = 10**log_hz
    window_s = 10**log_periods / top_hz
    waveform = Waveform((top_hz,), (1.0,), (0.3,), 0.5, idle_v, ramp_part * window_s, 0.0, window_s)
    arbitrary = Arbitrary.of(waveform, choose_rate_hz(PROFILE, waveform), PROFILE.min_points)
    assert len(arbitrary.points) <= 1_000_000
    assert 10 * top_hz <= arbitrary.rate_hz <= 160e6
    assert (arbitrary.points.min(), arbitrary.points.max()) == (-1, 1)
    rows = np.array([0, len(arbitrary.points) // 2, -1])
    middle_v = waveform.at(waveform.start_s + rows[1:2] / arbitrary.rate_hz)[0]
    volts = arbitrary.offset_v + arbitrary.points[rows] * arbitrary.vpp / 2
    np.testing.assert_allclose(volts, [idle_v, middle_v, idle_v], atol=1e-5)
