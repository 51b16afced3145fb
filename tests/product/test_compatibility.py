"""What has been released keeps working. Add to `compatibility/`; never change or remove what is there."""

import inspect
import re
import shutil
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
