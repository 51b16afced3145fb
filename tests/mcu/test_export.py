"""Schedules as headers, tables, binaries and sketches, read back by compilers and by numpy."""

import subprocess
import zlib

import numpy as np
import pytest

from daq_drivers.mcu.board import TICK_S
from daq_drivers.mcu.protocol import FrameParser, Kind
from daq_drivers.mcu.sketch import ArduinoUno
from daq_sampler.data.schedule import Schedule
from daq_sampler.errors import InputError
from daq_sampler.jobs.schedules.firmware import export_firmware, export_schedule
from daq_sampler.jobs.schedules.loading import load_schedule
from daq_simulator.mcu.build import flash_image
from daq_simulator.mcu.chip import EventKind
from daq_simulator.mcu.uno import Cable
from tests.mcu.rig import arduino_build, densest_ticks, emulated, example, make, quiet_config
from tests.support import cli, paper_config

STRICT = ["-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Werror"]
PRINTER = r"""
#include <stdio.h>
#include "schedule.h"
#include "schedule.h"
int main(void) {
    printf("%d %.17g %lu\n", (int)sizeof daq_schedule_deltas[0], (double)DAQ_SCHEDULE_TICK_HZ, DAQ_SCHEDULE_CRC32);
    for (uint32_t i = 0; i < DAQ_SCHEDULE_COUNT; i++) printf("%llu\n", (unsigned long long)daq_schedule_delta(i));
    return 0;
}
"""


def schedule_of(deltas, tick_s=1e-5, **fields):
    ticks = np.cumsum(deltas)
    return Schedule(ticks, tick_s, float(ticks[-1] * tick_s), **fields)


@pytest.mark.usefixtures("avr_tools")
@pytest.mark.parametrize(
    ("longest", "size", "tick_s"),
    [(255, 1, 1e-3), (256, 2, 3e-3), (65_535, 2, 5e-7), (65_536, 4, 2.0), (2**32, 8, 1e-8)],
)
def test_a_header_holds_the_schedule_in_the_smallest_type(tmp_path, longest, size, tick_s):
    deltas = np.array([0, *range(1, 30), longest])
    export_schedule(schedule_of(deltas, tick_s, method="*/ #error"), tmp_path / "schedule.h")
    (tmp_path / "main.c").write_text(PRINTER)
    subprocess.run(["cc", "-std=c99", *STRICT, "main.c", "-o", "main"], cwd=tmp_path, check=True)
    found_size, rate_hz, crc, *found = subprocess.check_output([tmp_path / "main"], text=True).split()
    assert (int(found_size), list(map(int, found))) == (size, deltas.tolist())
    assert float(rate_hz) == pytest.approx(1 / tick_s, rel=1e-12)
    assert int(crc) == zlib.crc32(b"".join(delta.to_bytes(size, "little") for delta in deltas.tolist()))


@pytest.mark.usefixtures("avr_tools")
@pytest.mark.parametrize("compiler", [["avr-gcc", "-std=c99"], ["avr-g++", "-xc++"]])
def test_on_an_avr_the_header_takes_no_ram(tmp_path, compiler):
    export_schedule(schedule_of([300] * 3000), tmp_path / "schedule.h")
    (tmp_path / "main.c").write_text(
        '#include "schedule.h"\nvolatile int i;\nint main() {return daq_schedule_delta(i);}'
    )
    subprocess.run([*compiler, "-mmcu=atmega328p", "-Wall", "-Werror", "main.c"], cwd=tmp_path, check=True)
    text, data, bss = map(int, subprocess.check_output(["avr-size", "a.out"], cwd=tmp_path).split()[6:9])
    assert (text > 6000, data + bss) == (True, 2)


def test_table_and_binary_read_back(tmp_path):
    schedule = schedule_of([0, 3, 7, 70_000, 2**32 - 1], 1e-7)
    (note,) = export_schedule(schedule, tmp_path / "s.CSV")
    assert note == f"Wrote {len(schedule)} instants to {tmp_path / 's.CSV'}."
    table = np.genfromtxt(tmp_path / "s.CSV", delimiter=",", names=True)
    assert table["tick"].tolist() == np.cumsum(table["delta_ticks"]).tolist() == schedule.ticks.tolist()
    assert (tmp_path / "s.CSV").read_text().splitlines()[3] == "0.0000010,10,7"
    assert np.array_equal(load_schedule(tmp_path / "s.CSV", tick_s=1e-7).ticks, schedule.ticks)
    export_schedule(schedule, tmp_path / "s.dat", format="binary")
    assert np.array_equal(np.cumsum(np.fromfile(tmp_path / "s.dat", "<u4"), dtype=np.int64), schedule.ticks)


@pytest.mark.parametrize(
    ("schedule", "name", "options", "message"),
    [
        (schedule_of([10_000] * 5, 3e-7), "sketch", {}, "not a whole multiple of the target's"),
        (schedule_of([10_000] * 5, 3e-7), "s.h", {"target": "arduino-uno"}, "not a whole multiple"),
        (schedule_of([29] * 5), "s.csv", {"target": "arduino-uno"}, "too fast.*gap"),
        (schedule_of([50] * 500), "sketch", {}, "too fast.*rate limit"),
        (schedule_of([300] * 11_000), "sketch", {}, "22,000 bytes of flash.*at most 10,752 samples"),
        (schedule_of([300] * 11_000), "s.h", {"target": "arduino-uno"}, "bytes of flash"),
        (schedule_of([1, 600], 1.0), "sketch", {}, "gap of 600 s"),
        (schedule_of([1, 2**32]), "s.bin", {}, "at most 4,294,967,295"),
        (schedule_of([300]), "s.mat", {}, r"cannot be written as \.mat"),
        (schedule_of([300]), "s.h", {"format": "haeder"}, "Did you mean header"),
        (schedule_of([300]), "s.h", {"target": "arduino"}, "arduino-uno"),
        (schedule_of([300]), "my sketch", {}, "Arduino IDE takes only"),
        (schedule_of([300]), "no/sketch", {}, "cannot be made"),
        (schedule_of([300]), "sketch", {"config": paper_config()}, "driver.kind"),
    ],
)
def test_what_does_not_fit_is_refused_and_nothing_is_written(tmp_path, schedule, name, options, message):
    with pytest.raises(InputError, match=message):
        export_schedule(schedule, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_the_command_says_how_to_flash_and_replaces_only_its_own_files_when_forced(tmp_path):
    folder = tmp_path / "uno"
    done = cli("firmware", "-o", folder)
    assert (done.returncode, "uno.ino" in done.stderr, "make flash" in done.stderr) == (0, True, True)
    (folder / "notes.txt").write_text("mine")
    (folder / "main.c").write_text("edited")
    with pytest.raises(InputError, match="--force"):
        export_firmware(folder)
    assert (folder / "main.c").read_text() == "edited"
    export_firmware(folder, config=example(driver={"baud": 500_000}), overwrite=True)
    assert (folder / "notes.txt").read_text() == "mine"
    assert "BAUD_RATE 500000" in (folder / "settings.h").read_text()


@pytest.mark.usefixtures("avr_tools")
def test_the_longest_schedule_that_is_accepted_fits_the_flash(tmp_path):
    export_schedule(schedule_of([300] * (ArduinoUno.schedule_bytes // 2)), tmp_path / "full")
    assert 29_000 < make(tmp_path / "full").stat().st_size <= 30_720


@pytest.mark.parametrize("built_in", [False, True], ids=["streamed", "built in"])
@pytest.mark.parametrize("builder", ["make", "arduino"])
def test_a_sketch_builds_unchanged_and_keeps_its_schedule(tmp_path, arduino_hardware, builder, built_in):
    config, folder, longest_requests = quiet_config("uno", window_s=1.5), tmp_path / "bode", []
    ticks = densest_ticks(config, 700)
    if built_in:
        export_schedule(Schedule(ticks // 20, 20 * TICK_S, 1.5), folder)
    else:
        export_firmware(folder)

    def measure(data):
        longest_requests.extend(len(frame.body) for frame in FrameParser().feed(data) if frame.kind == Kind.EXCHANGE)
        return data

    firmware = make(folder) if builder == "make" else flash_image(arduino_build(folder, arduino_hardware))
    with emulated(config, firmware=firmware, cable=Cable(to_chip=measure)) as rig:
        rig.capture(ticks)
        np.testing.assert_allclose(rig.times_s(EventKind.TRIGGER)[::2], ticks * TICK_S, rtol=0, atol=1e-9)
        assert (max(longest_requests) == 8) == built_in == ("built-in schedule" in rig.identity)

        rig.driver.close()
        rig.capture(ticks + 1)
        found_s = rig.times_s(EventKind.TRIGGER)[-1400::2]
        np.testing.assert_allclose(found_s, (ticks + 1) * TICK_S, rtol=0, atol=1e-9, err_msg="another one streams")
