"""The header's waveform, read back by compilers; and the docs' sketch, from the header to the response."""

import itertools
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.io import wavfile

import daq_sampler as daq
from daq_sampler.config.examples import example_path
from daq_sampler.excitation.building import build_waveform
from daq_sampler.formats.firmware import c_header
from daq_simulator.bench import Bench
from daq_simulator.mcu.build import flash_image
from daq_simulator.mcu.chip import Chip
from daq_simulator.mcu.wiring import Wiring
from tests.mcu.rig import arduino_build
from tests.support import cli, quick_config

STRICT = ["-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Werror"]
PRINTER = r"""
#include <stdio.h>
#include "experiment.h"
int main(void) {
    for (int32_t tick = DAQ_WAVEFORM_START_TICK - 3; tick < DAQ_WAVEFORM_STOP_TICK + 3 * STRIDE; tick += STRIDE)
        printf("%ld %.17g %ld\n", (long)tick, daq_waveform_v(tick * DAQ_SCHEDULE_TICK_S), (long)daq_waveform_uv(tick));
    return 0;
}
"""
PHASES = [0.3, -2.0, 5.0]


def played(config, times_s):
    """By the formula in the docs."""
    tones, idle_v, sampling = config.excitation, config.safety.idle_v, config.sampling
    full_v = tones.offset + np.cos(2 * np.pi * np.outer(times_s, tones.tones_hz) + PHASES) @ tones.amplitudes_v
    beyond_s = np.maximum(-sampling.settle_s - times_s, times_s - sampling.window_s)
    envelope = np.cos(np.pi / 2 * np.clip(beyond_s / (tones.ramp_s or 1e-12), 0, 1)) ** 2
    return idle_v + envelope * (full_v - idle_v)


@pytest.mark.usefixtures("avr_tools")
@pytest.mark.parametrize(
    ("sections", "stride"),
    [
        ({"excitation": {"offset": 2.5}}, 7),
        (
            {"excitation": {"offset": -1.0, "amplitudes": [3.0, 0.01, 0.2], "ramp_s": 0.0}, "safety": {"idle_v": 0.5}},
            11,
        ),
        (
            {"excitation": {"frequencies_hz": [3.1, 7.7, 9137.3]}, "sampling": {"tick_s": 1e-7, "window_s": 200.0}},
            999_983,
        ),
    ],
    ids=["an offset", "no ramp", "two billion ticks"],
)
def test_the_header_plays_the_waveform(tmp_path, sections, stride):
    config = quick_config(excitation={"phases": PHASES}).updated(**sections)
    schedule = daq.design_schedule(config).schedule
    daq.export(schedule, tmp_path / "experiment.h", config=config)
    (tmp_path / "main.c").write_text(PRINTER)
    flags = [*STRICT, f"-DSTRIDE={stride}", "main.c"]
    subprocess.run(
        ["cc", "-std=c99", "-fsanitize=undefined", "-fsanitize-undefined-trap-on-error", *flags, "-lm"],
        cwd=tmp_path,
        check=True,
    )
    subprocess.run(
        ["avr-g++", "-xc++", "-mmcu=atmega328p", "-Wall", "-Werror", "-c", *flags[-2:]], cwd=tmp_path, check=True
    )
    ticks, volts, microvolts = np.loadtxt(subprocess.check_output([tmp_path / "a.out"]).splitlines()).T
    truth = played(config, ticks * schedule.tick_s)
    np.testing.assert_allclose(volts, truth, atol=1e-8)
    np.testing.assert_allclose(microvolts / 1e6, truth, atol=1.5e-4 * np.abs(truth).max())


@pytest.mark.usefixtures("avr_tools")
def test_on_an_avr_sums_of_the_macros_neither_overflow_nor_lose_their_sign(tmp_path):
    config = quick_config(excitation={"amplitudes": 0.005, "offset": -0.02}, sampling={"window_s": 3.2})
    header = c_header(
        daq.design_schedule(config).schedule, 1e-5, build_waveform(config.updated(safety={"idle_v": 0.02}))
    )
    numbers = {name: int(text) for name, text in re.findall(r"#define (\w+) \(?(-?\d+)U?L?\)?\n", header)}
    assert len(numbers) == 10
    checks = [
        f'_Static_assert((long long)({first} {sign} {second}) == {value}LL, "{first} {sign} {second}");'
        for (first, a), (second, b) in itertools.product(numbers.items(), repeat=2)
        for sign, value in (("-", a - b), ("+", a + b), ("*", a * b), ("/", int(a / b)), ("<", int(a < b)))
        if abs(value) < 2**31
    ]
    (tmp_path / "main.c").write_text("\n".join([header, *checks]))
    subprocess.run(["avr-gcc", "-std=c11", "-mmcu=atmega328p", *STRICT, "-c", "main.c"], cwd=tmp_path, check=True)


def test_the_waveform_for_a_generator(tmp_path):
    config = quick_config(excitation={"phases": PHASES, "offset": 0.2})
    daq.export(config, tmp_path / "w.csv", rate_hz=500)
    times_s, volts = np.loadtxt(tmp_path / "w.csv", delimiter=",", skiprows=1).T
    np.testing.assert_allclose(volts, played(config, times_s), atol=1e-7)
    assert (volts[0], volts[-1], np.diff(times_s).max()) == pytest.approx((0, 0, 0.002))
    (note,) = daq.export(config, tmp_path / "w.wav")
    peak_v, lead_s = map(float, re.search(r"±(\S+) V, and the window starts (\S+) s", note).groups())
    rate_hz, codes = wavfile.read(tmp_path / "w.wav")
    np.testing.assert_allclose(
        peak_v * codes / 32767, played(config, np.arange(len(codes)) / rate_hz - lead_s), atol=2e-4
    )


def test_what_is_unsafe_or_does_not_belong_together_is_not_exported(tmp_path):
    config, schedule = quick_config(), daq.design_schedule(quick_config()).schedule
    for source, name, options, message in (
        (schedule, "a.h", {"config": config.updated(safety={"peak_v": 0.5})}, "safety.peak_v"),
        (schedule, "a.h", {"config": config.updated(excitation={"frequencies_hz": [1.0, 2.0, 3.0]})}, "does not suit"),
        (schedule, "a.h", {"config": config.updated(sampling={"window_s": 1.0})}, "sampling.window_s"),
        (schedule, "a.wav", {}, "CONFIG"),
        (config.updated(safety={"peak_v": 0.5}), "a.wav", {}, "safety.peak_v"),
        (config, "a.wav", {"rate_hz": 20}, "twice the highest tone"),
        (config, "a.h", {}, "design a schedule"),
    ):
        with pytest.raises(daq.InputError, match=message):
            daq.export(source, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.usefixtures("avr_tools")
def test_the_sketch_of_the_docs_measures_the_plant(tmp_path, arduino_hardware):
    page = (Path(__file__).parents[2] / "docs/recipes/own-firmware.md").read_text(encoding="utf-8")
    config, folder = daq.load_config(example_path("own-firmware")), tmp_path / "sketch"
    folder.mkdir()
    (folder / "sketch.ino").write_text(re.search(r"```cpp\n(.*?)```", page, re.DOTALL)[1], encoding="utf-8")
    assert cli("init", "own-firmware", cwd=tmp_path).returncode == 0
    daq.design_schedule(config).schedule.save(tmp_path / "schedule.json")
    daq.export(tmp_path / "schedule.json", folder / "experiment.h", config=config)
    wiring, chip, log = (
        Wiring({}, Bench(config.plant)),
        Chip(flash_image(arduino_build(folder, arduino_hardware)), "mcp4921"),
        b"",
    )
    try:
        for _ in range(60):
            done = chip.run(0.1, wiring.voltages)
            wiring.commit(done.events, done.cycle)
            log += done.sent
    finally:
        chip.close()
    assert log.endswith(b"Done.\r\n")
    (tmp_path / "log.txt").write_bytes(log)
    done = cli(*re.search(r"\$ daq-sampler (estimate .*)", page)[1].split(), "-o", "g.npz", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    with np.load(tmp_path / "g.npz") as found:
        errors = np.abs(found["response"][0] * (1 + 2j * np.pi * found["f_hz"] * 0.022) - 1)
    assert errors.max() < 0.01
