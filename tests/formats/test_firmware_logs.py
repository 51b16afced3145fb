"""Logs of bare readings, timed by their schedule."""

import numpy as np
import pytest

import daq_sampler as daq
from daq_sampler.jobs.schedules.firmware import waveform_for
from tests.support import quick_config

CONFIG = quick_config(sampling={"samples": 60}, excitation={"offset": 2.5})
SCHEDULE = daq.design_schedule(CONFIG).schedule
WAVEFORM = waveform_for(CONFIG)
T = SCHEDULE.instants_s
U, Y = WAVEFORM.at(T), 0.5 * WAVEFORM.at(T - 0.01)


def rows(pattern):
    columns = zip(SCHEDULE.ticks.tolist(), np.diff(SCHEDULE.ticks, prepend=0), T, U, Y, strict=True)
    return [
        pattern.format(i=i, n=i + 1, tick=tick, delta=delta, t=t, u=u, y=y, code=round(y / 5 * 65536))
        for i, (tick, delta, t, u, y) in enumerate(columns)
    ]


def estimated(folder, lines, config=CONFIG, **options):
    (folder / "log.txt").write_text("\r\n".join(lines), encoding="utf-8")
    options = daq.ImportOptions(schedule=SCHEDULE, **options)
    return daq.estimate(folder / "log.txt", config=config, import_options=options)


def assert_right(result):
    assert result.response[0] == pytest.approx(0.5 * np.exp(-0.02j * np.pi * result.frequencies_hz), abs=1e-4)


BARE, TICKED = rows("{y:.6f}"), rows("{tick},{y:.6f}")
LOGS = {
    "the output alone": BARE,
    "input and output": rows("{u:.6f}\t{y:.6f}"),
    "ticks": TICKED,
    "ticks, input and output": rows("{tick} {u:.6f} {y:.6f}"),
    "deltas": rows("{delta},{y:.6f}"),
    "seconds": rows("{t:.4f}, {y:.6f}"),
    "row numbers from 0": rows("{i},{y:.6f}"),
    "row numbers from 1": rows("{n};{u:.6f};{y:.6f};"),
    "a heading that swaps them": ["Rig 2 ready", "y,u", *rows("{y:.6f},{u:.6f}")],
    "the ticks last, by their heading": ["y,tick", *rows("{y:.6f},{tick}")],
    "quoted by a spreadsheet": ['"tick","y"', *rows('"{tick}","{y:.6f}"')],
    "a plotter's labels": rows("out:{y:.6f},in:{u:.6f}"),
    "time stamps and chatter": [
        f"14:03:{k % 60:02}.123 -> {line}"
        for k, line in enumerate(["boot v1.2", "60 samples", *BARE[:9], "", "hot!", *BARE[9:], "took 2.3 s"])
    ],
    "colours": [f"\x1b[0;32m{line}\x1b[0m" for line in BARE],
    "a restart": ["hello", *BARE[:17], "\ufffd\ufffd", "hello", *BARE],
    "a restart with ticks": [*TICKED[:17], *TICKED],
    "a reading that failed": [*BARE[:20], "nan", *BARE[21:]],
}


@pytest.mark.parametrize("name", LOGS)
def test_a_log_gives_the_response(name, tmp_path):
    assert_right(estimated(tmp_path, LOGS[name]))


def test_codes_are_scaled_and_two_channels_need_no_config(tmp_path):
    assert_right(estimated(tmp_path, rows("{code}"), output_scale="5/65536"))
    assert_right(estimated(tmp_path, LOGS["input and output"], config=None))
    assert_right(estimated(tmp_path, [line.replace(".", ",") for line in BARE], decimal="comma"))


@pytest.mark.parametrize("lines", [TICKED, LOGS["row numbers from 0"]], ids=["ticks", "numbers"])
def test_with_ticks_lost_and_garbled_rows_do_no_harm(lines, tmp_path):
    result = estimated(tmp_path, [*lines[:5], *lines[7:30], "9" + lines[30], lines[31] + lines[32], *lines[33:]])
    assert_right(result)
    assert "lacks 5 of 60" in str(result.warnings[0])


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (BARE[:30] + BARE[31:], "59 rows of readings, but the schedule has 60"),
        ([*BARE[:30], BARE[30] + "x?", *BARE[31:]], "Line 31"),
        (["60", *BARE], "61 rows"),
        (["1", *BARE[:-1]], "stray number"),
        (["1", *BARE[:30], *BARE[31:]], "stray number"),
        ([*BARE[:12], *BARE[13:41], "1", *BARE[41:]], "stray number"),
        (rows("{tick}1,{y:.6f}"), "neither the ticks"),
        (["ready", "done"], "no line holds only readings"),
        (["512"] * 60, "a constant"),
        (["daq-sampler experiment 00000000-00000000", *BARE], "another schedule"),
    ],
)
def test_a_log_that_may_be_shifted_is_refused(lines, message, tmp_path):
    with pytest.raises(daq.InputError, match=message):
        estimated(tmp_path, lines)


def test_the_input_comes_only_from_the_config_that_was_played(tmp_path):
    daq.export(SCHEDULE, tmp_path / "e.h", config=CONFIG)
    (identity,) = (line.split('"')[1] for line in (tmp_path / "e.h").read_text().splitlines() if '_ID "' in line)
    assert_right(estimated(tmp_path, [identity, *BARE]))
    with pytest.raises(daq.InputError, match="another waveform"):
        estimated(tmp_path, [identity, *BARE], CONFIG.updated(excitation={"phases": "random"}))
    with pytest.raises(daq.InputError, match="--config"):
        estimated(tmp_path, BARE, None)


def test_noise_is_not_taken_for_a_shift(tmp_path):
    for seed in range(30):
        noisy = Y + np.random.default_rng(seed).standard_t(3, len(Y)) * 10.0 ** -(seed % 3)
        assert estimated(tmp_path, [f"{y:.6f}" for y in noisy]).samples == 60


@pytest.mark.parametrize(
    ("scales", "advice"),
    [
        ({"output_scale": "5/1024"}, ["Give --input-scale"]),
        ({"input_scale": "5/1024"}, ["Give --output-scale"]),
        ({"input_scale": 1, "output_scale": "5/1024"}, []),
        ({}, []),
    ],
)
def test_counts_that_are_scaled_on_one_side_only_are_warned_of(scales, advice):
    times_s = np.sort(np.random.default_rng(0).uniform(0, 2, 200))
    counts = np.rint(512 + 300 * np.sin(2 * np.pi * 7.3 * times_s))
    options = daq.ImportOptions(**scales)
    result = daq.estimate((times_s, counts, counts), frequencies_hz=[7.3], import_options=options)
    assert [each.remedy.partition(" too")[0] for each in result.warnings if each.code == "response-unit"] == advice
