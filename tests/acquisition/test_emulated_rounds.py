"""The real drivers on their emulators: they stay open between rounds, and read while the plant settles."""

import logging
import re

import numpy as np
import pytest

import daq_sampler as daq
from daq_sampler.jobs.schedules.design import schedule_to_run
from daq_simulator.nidaq.front_end import Connector
from tests.acquisition.rounds import INTENT, PROGRESS, player_at
from tests.mcu.rig import quiet_config
from tests.nidaq.rigs import DELTA_SIGMA, DENSE, ni_config
from tests.visa.rigs import rig_config

SHORT = {
    "excitation": {"ramp_s": 0.2},
    "sampling": {"window_s": 0.3, "samples": 40, "settle_s": 0.3},
    "design": {"method": "random"},
}
RIGS = {
    "counter": ni_config,
    "dense": lambda: ni_config(DENSE),
    "meters": lambda: rig_config("meters"),
    "uno": lambda: quiet_config(excitation={"frequencies_hz": [7.0, 19.0], "amplitudes": 0.7}),
}


@pytest.fixture(params=RIGS)
def config(request):
    if request.param == "uno":
        request.getfixturevalue("avr_tools")
    return RIGS[request.param]().updated(**SHORT)


def rounds_of(tmp_path, *configs):
    with (player := player_at(tmp_path / "m.sqlite", emulate=True)).keeping_the_rounds():
        return [player.play(config, *schedule_to_run(config, None), INTENT, PROGRESS) for config in configs]


def test_one_connection_serves_all_rounds_and_watching_changes_nothing_stored(tmp_path, caplog, config):
    guarded = config.updated(safety={"abort_outside": {"y": [-9.0, 9.0]}})
    with caplog.at_level(logging.DEBUG, "daq_sampler.acquisition.calls"):
        plain, watched = rounds_of(tmp_path, config, guarded)
    lives = re.findall(r"Driver\.(connect|prepare|close) called", caplog.text)
    assert lives == ["connect", "prepare", "prepare", "close"]
    assert watched.setup == plain.setup
    np.testing.assert_allclose(watched.samples().times_s, plain.samples().times_s, atol=1e-12)
    np.testing.assert_allclose(watched.samples().values, plain.samples().values, atol=0.015)


def test_an_abort_level_ends_the_ramp_up(tmp_path, config):
    rest_v = config.safety.idle_v
    with pytest.raises(daq.RunError, match=r"at -0\.[34]\d* s, before the window"):
        rounds_of(tmp_path, config.updated(safety={"abort_outside": {"u": [rest_v - 0.1, rest_v + 0.1]}}))


def test_iepe_current_never_lapses(tmp_path, monkeypatch):
    currents_a, excite = [], Connector.excite
    monkeypatch.setattr(Connector, "excite", lambda *given: currents_a.append(given[1]) or excite(*given))
    source, output = ({"channel": f"ai{k}", "range_v": 5.0, "iepe_current_a": 0.002} for k in (0, 1))
    rounds_of(tmp_path, *[ni_config(DELTA_SIGMA | {"input": source, "outputs": [output]}, **SHORT)] * 2)
    assert set(currents_a) == {0.002}
