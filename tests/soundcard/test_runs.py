"""The driver on an emulated card."""

import os
import signal
import sys
import threading

import numpy as np
import pytest
from scipy.io import wavfile

import daq_sampler as daq
from daq_drivers.soundcard import cards
from daq_sampler.config.examples import example_path
from daq_sampler.jobs.rig.measure import first_round_config
from daq_sampler.testing import check_driver
from daq_simulator import soundcard
from tests.support import quick_config

RATE_HZ = 8000
TONES_HZ = [31.0, 113.0, 470.0, 1730.0, 3370.0]
LOWPASS = {"numerator": [3000.0], "denominator": [1.0, 3000.0], "noise_std": 1e-4, "input_noise_std": 1e-4}


def lowpass(f_hz):
    return 3000 / (3000 + 2j * np.pi * f_hz)


def card_run(**sections):
    return quick_config(
        excitation={"frequencies_hz": TONES_HZ, "amplitudes": 0.05},
        sampling={"window_s": 0.4, "samples": None, "tick_s": None, "settle_s": 0.1},
        design=None,
        driver={"kind": "soundcard", "sample_rate_hz": RATE_HZ},
        plant=LOWPASS,
    ).updated(**sections)


def card_measurement(**sections):
    config = daq.load_config(example_path("soundcard"))
    changes = {"measure": {"band_hz": [300.0, 3000.0]}, "driver": {"sample_rate_hz": RATE_HZ}, "plant": LOWPASS}
    return config.updated(**changes).updated(**sections)


@pytest.fixture
def card(monkeypatch):
    """Sets what the next emulated card is like."""

    def change(**changes):
        wire_up = soundcard.wire_up
        monkeypatch.setattr(soundcard, "wire_up", lambda *a: soundcard.Card(**vars(wire_up(*a)) | changes))

    return change


@pytest.fixture
def tamper(monkeypatch):
    """Calls `spoil(stream, from_card, loud_blocks)` before each block, and returns all that is played."""

    def install(spoil):
        exchange, played = soundcard.Stream.exchange, []

        def spoiled(stream, from_card, to_card):
            spoil(stream, from_card, sum(block.any() for block in played))
            exchange(stream, from_card, to_card)
            played.append(to_card[:, 0].copy())

        monkeypatch.setattr(soundcard.Stream, "exchange", spoiled)
        return played

    return install


def zeros_in(*blocks):
    def spoil(stream, from_card, loud_blocks):
        if loud_blocks in blocks and stream.to_dac.any():
            from_card[100:180] = 0

    return spoil


def assert_holds(result, truth):
    assert np.all(abs(result.response - truth) < 4 * result.relative_uncertainty * abs(truth))
    assert result.relative_uncertainty.max() < 0.01


@pytest.mark.parametrize(("round_trip_s", "ppm"), [(0.21, 0.0), (0.99, 120.0)])
def test_a_run_keeps_every_frame_and_allows_for_the_round_trip_and_two_clocks(tmp_path, card, round_trip_s, ppm):
    card(round_trip_s=round_trip_s)
    done = daq.run(card_run(plant={"clock_error_ppm": ppm}), path=tmp_path / "run.sqlite", emulate=True)
    assert done.estimate.samples == 0.4 * RATE_HZ + 1
    assert done.round_trip_s == pytest.approx(round_trip_s, abs=1e-3)
    assert (done.estimate.clock_error_ppm or 0) == pytest.approx(ppm, abs=0.5)
    assert_holds(done.estimate, lowpass(done.estimate.frequencies_hz))
    assert done.estimate.relative_uncertainty.min() >= 1e-4
    assert [channel.unit for channel in done.estimate.channels] == ["FS", "FS"]


def test_a_longer_round_trip_is_named_before_the_level_rises(tmp_path, card):
    card(round_trip_s=1.3)
    with pytest.raises(daq.RunError, match=r"came back after 1\.3 s") as failure:
        daq.measure(card_measurement(), path=tmp_path / "run.sqlite", emulate=True)
    assert len(daq.open_run(failure.value.path).rounds) == 1


def test_the_stream_starts_on_the_thread_that_loaded_portaudio_as_wasapi_needs(tmp_path, monkeypatch):
    def refuse(stream):
        raise soundcard.PortAudioError(f"on {threading.current_thread().name}")

    monkeypatch.setattr(soundcard.Stream, "start", refuse)
    with pytest.raises(daq.DeviceError, match=f"did not start: on {threading.current_thread().name}"):
        daq.run(card_run(), path=tmp_path / "run.sqlite", emulate=True)


def test_volts_several_outputs_and_two_drives(tmp_path):
    wiring = {
        "dac_full_scale_v": 2.0,
        "adc_full_scale_v": 5.0,
        "input": {"channel": 4},
        "more_inputs": [{"channel": 1, "drive": 3}],
        "outputs": [{"channel": 2, "sensitivity": "50 mV/Pa"}, {"channel": 3}],
    }
    gains = np.array([[1.0, 0.3], [-0.5, 2.0]])
    plant = {"numerator": None, "denominator": None, "a": (-3000 * np.eye(2)).tolist(), "c": np.eye(2).tolist()}
    config = card_run(driver=wiring, plant=plant | {"b": (3000 * gains).tolist()}, excitation={"amplitudes": 0.3})
    result = daq.run(config, path=tmp_path / "run.sqlite", emulate=True).estimate
    assert [channel.unit for channel in result.channels] == ["V", "V", "Pa", "V"]
    assert_holds(result, np.outer(gains * [[20], [1]], lowpass(result.frequencies_hz)))
    first = daq.open_run(tmp_path / "run.sqlite").rounds[0].samples().values[:, 0]
    assert first.std() == pytest.approx(0.3 * np.sqrt(5 / 2), rel=0.15)


def test_one_input_gives_the_magnitude_and_no_phase_though_the_clocks_drift(tmp_path, card):
    card(inputs=1, probes={1: 1})
    config = card_measurement(plant={"clock_error_ppm": 80.0})
    with pytest.raises(daq.DeviceError, match='input = "commanded"'):
        daq.measure(config, path=tmp_path / "run.sqlite", emulate=True)
    done = daq.measure(config.updated(estimation={"input": "commanded"}), path=tmp_path / "run.sqlite", emulate=True)
    result, f_hz = done.estimate, done.estimate.frequencies_hz
    assert (done.reached, done.model) == (True, None)
    assert {warning.code for warning in result.warnings} <= {"unknown-delay", "clock-error"}
    assert result.warns_of("unknown-delay")
    np.testing.assert_allclose(np.subtract(*result.phase_interval_rad()), -2 * np.pi)
    droop = np.sinc(f_hz / (2 * RATE_HZ))  # the emulated DAC's, which only a measured input takes out
    np.testing.assert_allclose(abs(result.response[0]), abs(lowpass(f_hz)) * droop, rtol=0.02)


def test_a_dropout_ends_a_run_and_what_came_before_is_sound(tmp_path, tamper):
    played = tamper(zeros_in(12))
    with pytest.raises(daq.RunError, match="10 ms of zeros") as failure:
        daq.run(card_run(sampling={"window_s": 2.0}), path=tmp_path / "run.sqlite", emulate=True)
    result = daq.estimate(failure.value.path)
    assert [warning.code for warning in result.warnings] == ["dropout", "incomplete"]
    assert_holds(result, lowpass(result.frequencies_hz))
    daq.export(failure.value.path, tmp_path / "samples.npz")
    again = daq.estimate(tmp_path / "samples.npz")
    assert (again.warnings, again.covariance) == (result.warnings, pytest.approx(result.covariance))
    assert np.count_nonzero(np.concatenate(played)) < 1.5 * RATE_HZ
    assert not played[-1].any()


def test_measure_plays_a_spoiled_round_again_and_counts_its_time(tmp_path, tamper):
    def slip_once(stream, from_card, loud_blocks):
        if loud_blocks == 14 and not slips:
            stream.from_adc, _ = np.vstack([stream.from_adc[:8], stream.from_adc]), slips.append(True)

    slips = []
    tamper(slip_once)
    done = daq.measure(card_measurement(), path=tmp_path / "run.sqlite", emulate=True)
    rounds = daq.open_run(done.path).rounds
    assert done.reached
    assert [each.complete for each in rounds[:3]] == [True, False, True]
    assert rounds[1].setup.waveform == rounds[2].setup.waveform
    assert done.rig_time_s > sum(each.schedule.window_s for each in rounds if each.complete)
    (warning,) = daq.estimate(done.path).warnings
    assert (warning.code, warning.message[:20]) == ("dropout", "Round 2 is left out:")
    assert "1 ms late" in warning.message
    assert_holds(done.estimate, lowpass(done.estimate.frequencies_hz))


def test_measure_gives_up_on_a_card_that_always_drops_out(tmp_path, tamper):
    tamper(zeros_in(*range(0, 1000, 2)))
    with pytest.raises(daq.RunError, match=r"zeros.*buffer_s") as failure:
        daq.measure(card_measurement(measure={"start_v": 0.1}), path=tmp_path / "run.sqlite", emulate=True)
    assert len(daq.open_run(failure.value.path).rounds) == 6


@pytest.mark.skipif(os.name == "nt", reason="it sends itself a signal")
def test_a_dropout_does_not_hide_a_ctrl_c_that_follows_it(tmp_path, tamper, monkeypatch):
    from daq_drivers.soundcard.driver import SoundCardDriver

    def stop(driver, original=SoundCardDriver.stop):
        if threading.current_thread().name == "stop" and not sent:
            sent.append(os.kill(os.getpid(), signal.SIGINT))
        original(driver)

    sent = []
    tamper(zeros_in(*range(0, 1000, 2)))
    monkeypatch.setattr(SoundCardDriver, "stop", stop)
    with pytest.raises(KeyboardInterrupt):
        daq.measure(card_measurement(measure={"start_v": 0.1}), path=tmp_path / "run.sqlite", emulate=True)
    assert len(daq.open_run(tmp_path / "run.sqlite").rounds) == 1


def test_exports_do_not_call_shares_of_full_scale_volts(tmp_path):
    config = card_run()
    daq.export(config, tmp_path / "u.csv", rate_hz=RATE_HZ)
    daq.export(config, tmp_path / "u.wav", rate_hz=RATE_HZ)
    table = np.genfromtxt(tmp_path / "u.csv", delimiter=",", names=True)
    assert wavfile.read(tmp_path / "u.wav")[1] / 32_767 == pytest.approx(table["share_of_full_scale"], abs=2e-5)
    notes = daq.export(daq.design_schedule(config).schedule, tmp_path / "u.h", config=config)
    assert "shares of full scale" in notes[-1]
    assert "volts" not in (tmp_path / "u.h").read_text(encoding="utf-8")


def test_a_flag_with_no_harm_stops_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(soundcard.Stream, "exchange", lambda self, *blocks: self._callback(*blocks, 512, None, True))
    assert not daq.run(card_run(), path=tmp_path / "run.sqlite", emulate=True).estimate.warnings


def test_a_card_that_is_unplugged_ends_the_run(tmp_path, tamper):
    tamper(lambda stream, from_card, loud_blocks: setattr(stream, "active", loud_blocks < 6))
    with pytest.raises(daq.RunError, match="has stopped"):
        daq.run(card_run(), path=tmp_path / "run.sqlite", emulate=True)


def test_it_conforms_and_passes_its_loopback(tmp_path, card):
    card(round_trip_s=0.35)
    check_driver(card_run(sampling={"samples": 1500, "window_s": 1.5}), emulate=True)
    report = daq.check_loopback(card_measurement(), path=tmp_path / "run.sqlite", emulate=True)
    assert report.passed
    assert {each.name: each.value for each in report.findings}["Round trip"] == pytest.approx(350, abs=0.5)


def test_levels_are_called_shares_of_full_scale(tmp_path):
    asked = []
    done = daq.measure(
        card_measurement(), path=tmp_path / "a.sqlite", dry_run=True, confirm=lambda t: not asked.append(t)
    )
    assert "a share of full scale" in asked[0]
    assert "irregular instants gain nothing" in asked[0]
    assert " V" not in asked[0] + str(done)
    with pytest.raises(daq.InputError, match=r"beyond the limit of 0\.1 FS"):
        daq.run(card_run(safety={"peak_v": 0.1}), path=tmp_path / "b.sqlite", dry_run=True)


def test_no_instants_are_designed_unless_a_method_is_asked_for():
    config = first_round_config(card_measurement())
    design = daq.design_schedule(config)
    assert (design.schedule.method, design.warnings[0].code) == ("random", "negligible-gain")
    assert daq.design_schedule(config.updated(design={"method": "uniform"})).schedule.method == "uniform"


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"excitation": {"frequencies_hz": [100.0, 3700.0]}}, "raise driver.sample_rate_hz"),
        ({"excitation": {"offset": 0.1}}, "passes no constant level"),
        ({"excitation": {"ramp_s": 0.0}}, "would get a click"),
        ({"excitation": {"amplitudes": None}}, "Start with about 0.01"),
        ({"generator": {"kind": "external"}}, "plays the tones itself"),
        ({"driver": {"adc_full_scale_v": 1.0}}, "Give both"),
        ({"driver": {"input": {"channel": 2}}}, "input has 2 already"),
        ({"driver": {"input": {"sensitivity": "1 mV/g"}}}, "it is for volts"),
        ({"driver": {"more_inputs": [{"drive": 1}]}}, "two drives"),
        ({"driver": {"sample_rate_hz": 9000.0}}, "driver.sample_rate_hz = 48000"),
        ({"driver": {"drive": 9}}, "has no output 9"),
        ({"driver": {"outputs": [{"channel": 9}]}}, "has no input 9"),
    ],
)
def test_what_the_card_cannot_do_is_refused(sections, words):
    with pytest.raises(daq.DaqSamplerError, match=words):
        daq.check_rig(card_run(**sections), emulate=True)


class Windows:
    """Lists each card under several host APIs, and its two directions apart."""

    NAMES = ("Microphone (Realtek)", "Line (USB Audio)", "Speakers (Realtek)", "Speakers (USB Audio)")

    def query_hostapis(self):
        names = enumerate(("MME", "Windows WASAPI"))
        return [{"name": name, "default_input_device": 4 * k, "default_output_device": 4 * k + 2} for k, name in names]

    def query_devices(self):
        sides = [{"max_input_channels": 2 * (k < 2), "max_output_channels": 2 * (k > 1)} for k in range(4)]
        one = [side | {"name": name, "default_samplerate": 48e3} for name, side in zip(self.NAMES, sides, strict=True)]
        return [each | {"hostapi": api} for api in (0, 1) for each in one]


def test_a_card_is_found_by_part_of_its_name():
    def chosen(*names):
        return [card.index for card in cards.choose(Windows(), *names)]

    assert chosen(None, None, None) == [4, 6]
    assert chosen("usb", None, None) == [5, 7]
    assert chosen("usb", "realtek", "mme") == [1, 2]
    for names, words in (
        (("e", None, None), "several names"),
        (("Line", None, None), "driver.playback_device"),
        ((None, None, "ASIO"), "MME, Windows WASAPI"),
    ):
        with pytest.raises(daq.DeviceError, match=words):
            chosen(*names)


@pytest.mark.parametrize(
    ("manager", "command"),
    [("apt-get", "apt-get install libportaudio2"), ("dnf", "dnf install"), (None, "pip install")],
)
def test_a_missing_portaudio_gets_the_command_that_installs_it(monkeypatch, tmp_path, manager, command):
    (tmp_path / "sounddevice.py").write_text("raise OSError('PortAudio library not found')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "sounddevice", raising=False)
    monkeypatch.setattr(cards.shutil, "which", lambda name: name == manager)
    with pytest.raises(daq.DeviceError, match=command):
        cards.discover()


def test_swapped_cables_are_named_though_the_card_is_not_flat(tmp_path, tamper):
    def swap(stream, from_card, loud_blocks):
        from_card[:] = from_card[:, ::-1].copy()

    tamper(swap)
    config = card_run(excitation={"frequencies_hz": [11.0, *TONES_HZ[:-1], 3630.0]})
    assert daq.run(config, path=tmp_path / "run.sqlite", emulate=True).estimate.warns_of("channels-swapped")
