"""What has been released keeps working. Add to `compatibility/`; never change or remove what is there."""

import inspect
import re
import shutil
import zlib
from pathlib import Path

import numpy as np
import pytest

import daq_sampler as daq
from tests.product.surface import public_objects, surface

RELEASED = Path(__file__).parent / "compatibility"


def test_the_public_surface_is_as_pinned():
    pinned, current = set((RELEASED / "surface.txt").read_text(encoding="utf-8").splitlines()), set(surface())
    assert pinned - current == set(), "released programs would break"
    assert current - pinned == set(), "pin these if they are meant to be public for good"


@pytest.mark.parametrize("name", [name for name, thing in public_objects().items() if inspect.isfunction(thing)])
def test_every_public_argument_is_documented(name):
    function = public_objects()[name]
    assert set(inspect.signature(function).parameters) - set(re.findall(r"\w+", function.__doc__)) == set()


def truth(frequencies_hz):
    s = 2j * np.pi * frequencies_hz
    return np.array([100 / (s + 100), s / (s + 100) + 0.5])


def test_a_version_1_config_and_schedule_run(tmp_path):
    result = daq.run(RELEASED / "config-1.toml", schedule=RELEASED / "schedule-1.json", path=tmp_path / "r.sqlite")
    assert result.estimate.response == pytest.approx(truth(np.array([0, 3.1, 7.7])), abs=0.01)


def test_a_version_1_run_file_opens_whole(tmp_path):
    stored = daq.open_run(shutil.copy(RELEASED / "run-1.sqlite", tmp_path))
    schedule, samples = daq.load_schedule(RELEASED / "schedule-1.json"), stored.samples()
    assert stored.config == daq.load_config(RELEASED / "config-1.toml")
    assert (stored.complete, stored.count, stored.device) == (True, 40, {"model": "simulated plant"})
    assert stored.schedule.ticks.tolist() == schedule.ticks.tolist()
    np.testing.assert_allclose(samples.times_s, schedule.instants_s[:, None] + [0, 1e-5, 2e-5], atol=1e-15)
    np.testing.assert_array_equal(np.isnan(samples.values), samples.flags == daq.MISSED)
    result = daq.estimate(stored)
    assert result.response == pytest.approx(truth(np.array([0, 3.1, 7.7])), abs=0.01)
    assert "missed-samples" in [warning.code for warning in result.warnings]


@pytest.mark.parametrize(
    ("name", "config", "counts", "checksums"),
    [
        ("run-2", "config-1", [40], (1074015472, 2749033181)),
        ("measurement-2", "measurement-2", [127, 145, 244], (2611074411, 266728835)),
        ("drives-2", "drives-2", [80, 80], (2945176351, 1703686803)),
        ("run-3", "run-3", [100], (3329663953, 3777741240)),
        ("measurement-3", "measurement-3", [116, 116, 203, *[143] * 5], (3626283107, 641824288)),
    ],
)
def test_a_later_run_file_opens_whole(tmp_path, name, config, counts, checksums):
    stored = daq.open_run(shutil.copy(RELEASED / f"{name}.sqlite", tmp_path))
    samples = stored.samples()
    assert stored.config == daq.load_config(RELEASED / f"{config}.toml")
    assert (stored.complete, [each.count for each in stored.rounds]) == (True, counts)
    assert (zlib.crc32(samples.values.tobytes()), zlib.crc32(samples.times_s.tobytes())) == checksums


def test_a_version_2_run_gives_its_plant(tmp_path):
    result = daq.estimate(shutil.copy(RELEASED / "run-2.sqlite", tmp_path))
    assert result.response == pytest.approx(truth(np.array([0, 3.1, 7.7])), abs=0.003)


def test_a_version_2_measurement_gives_its_plant_and_can_be_resumed(tmp_path):
    path = shutil.copy(RELEASED / "measurement-2.sqlite", tmp_path)
    result, (mode,) = daq.estimate(path), daq.fit_model(path).poles
    ratios = result.frequencies_hz / 30
    assert len(ratios) == 37
    assert result.response[0] == pytest.approx(1 / (1 - ratios**2 + 0.2j * ratios), rel=0.03)
    assert (mode.natural_frequency_hz, mode.damping) == pytest.approx((30, 0.1), rel=0.005)
    config = daq.load_config(RELEASED / "measurement-2.toml").updated(measure={"uncertainty": 0.001})
    resumed = daq.measure(config, path=path, resume=True)
    assert resumed.reached
    assert resumed.rounds > 3


def test_a_version_2_run_of_several_drives_gives_its_matrix(tmp_path):
    result = daq.estimate(shutil.copy(RELEASED / "drives-2.sqlite", tmp_path))
    s = 2j * np.pi * np.array([3.1, 7.7, 13.3])
    expected = [[100 / (s + 100), 30 / (s + 100)], [10 / (s + 50), 50 / (s + 50)]]
    np.testing.assert_allclose(result.matrix, expected, atol=0.004)


def test_a_version_3_run_keeps_its_unknown_delay_and_its_unit(tmp_path):
    stored = daq.open_run(shutil.copy(RELEASED / "run-3.sqlite", tmp_path))
    assert [channel.delay_std_s for channel in stored.setup.channels] == [np.inf, 0]
    assert (stored.setup.drive_unit, stored.setup.gain_std) == ("FS", 1e-4)
    result = daq.estimate(stored)
    assert result.warns_of("unknown-delay")
    assert result.response[0] == pytest.approx(abs(3000 / (3000 + 2j * np.pi * result.frequencies_hz)), rel=0.03)


def test_a_version_3_measurement_keeps_its_levels_and_its_calibration(tmp_path):
    stored = daq.open_run(shutil.copy(RELEASED / "measurement-3.sqlite", tmp_path))
    assert [each.intent.rms_v for each in stored.rounds] == [None, None, None, 0.1, 0.025, 0.1, 0.1, 0.1]
    result = daq.estimate(stored)
    ratios = result.frequencies_hz / 20
    assert (len(ratios), result.calibration, result.channels[1].delay_std_s) == (19, "probe", 1e-5)
    assert result.warns_of("level-dependent")
    assert result.response[0] == pytest.approx(0.5 / (1 - ratios**2 + 0.4j * ratios), rel=0.05)  # friction takes 3%
