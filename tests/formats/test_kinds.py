"""Columns that are no signals, rates beside times, structs, workbooks, sound and universal files, and DataFrames."""

import datetime

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import pyuff
from scipy.io import savemat, wavfile

import daq_sampler as daq
from daq_sampler.formats.imports import ImportOptions, read_data
from tests.formats.experiment import COUNT, EVEN_T, Y2, T, U, Y, assert_right, read, refusal, rows

TONES_HZ = np.array([7.0, 19.3, 41.7])
GAINS = 1 / (1 + 1j * TONES_HZ / 20)


def lowpass(times_s):
    tones = np.exp(1j * (2 * np.pi * np.outer(times_s, TONES_HZ) + [0, 1, 4]))
    return tones.real.sum(1), (tones @ GAINS).real


def with_extra(heading, values, place, times=T):
    """The experiment, with one more column in that place."""
    table = [["time", "a", "b"], *(line.split(",") for line in rows("{t},{u},{y}", times).splitlines())]
    return "\n".join(
        ",".join([*row[:place], str(cell), *row[place:]]) for row, cell in zip(table, [heading, *values], strict=True)
    )


@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize(
    ("heading", "values"),
    [
        ("range", [10] * COUNT),
        ("Output", [1] * COUNT),
        ("packet", np.arange(COUNT) % 16),
        ("temperature", 20 + np.sqrt(np.arange(COUNT))),
        ("trigger", (np.arange(COUNT) > 9) * 5),
        ("heartbeat", np.arange(COUNT) % 2),
        ("Time step (s)", np.diff(T, prepend=0)),
        ("SampleTime", [0.004] * COUNT),
    ],
)
def test_what_holds_no_multisine_is_passed_over(heading, values, place, tmp_path):
    assert_right(read(tmp_path, with_extra(heading, values, place)))


def test_a_step_is_not_the_time_and_a_constant_not_the_output(tmp_path):
    steps = "\n".join(f"{int(k > 9)},{u},{y}" for k, (u, y) in enumerate(zip(U, Y, strict=True)))
    assert "no column is marked as the time" in refusal(tmp_path, steps)
    assert "'y' is a constant" in refusal(tmp_path, "t,u,y\n" + rows("{t},{u},1.5"))
    assert_right(read(tmp_path, "t,u,y\n" + rows("{t},{u},1.5"), output_columns="y"), values=(U, 0 * U + 1.5))


@pytest.mark.parametrize("slowness", [1, 30])
@pytest.mark.parametrize("clock", ["Date,Time", "Seconds"])
def test_a_source_meter_buffer(clock, slowness, tmp_path):
    whole, fraction = np.divmod(np.round(slowness * T + 0.25, 4), 1)
    stamps = [f"03/20/2026,10:00:{s:02.0f}" if "," in clock else f"{1774000800 + s:.0f}" for s in whole]
    lines = [
        f"{k + 1},{y},Amp DC,1,6.5,F,{u},Volt DC,1,F,{stamp},{f'{part:.9f}'[1:]}"
        for k, (u, y, stamp, part) in enumerate(zip(U, Y, stamps, fraction, strict=True))
    ]
    heading = f"Index,Reading,Unit,Range Digits,Disp Digits,Math,Value,Unit,Digits,Output,{clock},Fractional Seconds"
    data = read(tmp_path, "\n".join(["Count,48", heading, *lines]))
    assert_right(data, slowness * (T - T[0]))
    assert [channel.unit for channel in data.channels] == ["V", "A"]


@pytest.mark.parametrize("separator", ["\t", ";"])
@pytest.mark.parametrize("paired", [True, False])
def test_settings_for_each_channel(paired, separator, tmp_path):
    settings = [("Name", "torque", "speed"), ("SampleTime[ms]", 4, 4), ("Port", 851, 851), ("Unit", "Nm", "(None)")]
    head = "".join(f"{key},{a},{f'{key},' * paired}{b}\n" for key, a, b in settings)
    body = rows("{ms:.0f},{u},{ms:.0f},{y}" if paired else "{ms:.0f},{u},{y}", EVEN_T)
    data = read(tmp_path, f"Name,Bench\nFile,a.csv\n\n{head}\n{body}EOF\n".replace(",", separator))
    assert_right(data, EVEN_T)
    assert [(channel.name, channel.unit) for channel in data.channels] == [("torque", "Nm"), ("speed", "")]


def test_a_current_with_no_unit_is_not_in_volts(tmp_path):
    data = read(tmp_path, "t,Current,Voltage\n" + rows("{t},{u},{y}"))
    assert [channel.unit for channel in data.channels] == ["", "V"]


@pytest.mark.parametrize("per_s", [1, 1e3, 1e6, 1e9, 250])
@pytest.mark.usefixtures("one_mat_reader")
def test_a_stored_rate_gives_the_unit_of_the_times(per_s, tmp_path):
    savemat(tmp_path / "a.mat", {"time": np.round(EVEN_T * per_s, 6), "fs": 250.0, "u": U, "y": Y})
    assert_right(read_data(tmp_path / "a.mat"), EVEN_T)


def test_a_stored_rate_that_contradicts_the_times(tmp_path):
    assert "--sample-rate-hz" in refusal(tmp_path, "fs,300\nt,u,y\n" + rows("{ms},{u},{y}", EVEN_T))
    assert_right(read(tmp_path, "fs,300\nt (s),u,y\n" + rows("{t},{u},{y}", EVEN_T)), EVEN_T, warnings=["time-unit"])
    assert_right(read(tmp_path, "Sample rate,1e6\nt (s),u,y\n" + rows("{t},{u},{y}", EVEN_T)), EVEN_T)


@pytest.mark.parametrize(("step", "rate_hz", "is_blamed"), [("0.000977", 1024, False), ("0.000977", 1020, True)])
def test_a_rounded_step_is_not_blamed_on_a_clock(step, rate_hz, is_blamed, tmp_path):
    table = np.column_stack(lowpass(np.arange(900) / rate_hz))
    np.savetxt(tmp_path / "a.csv", table, "%.6f", ",", header=f"Sample Interval,{step}\nu,y", comments="")
    result = daq.estimate(tmp_path / "a.csv", frequencies_hz=TONES_HZ)
    assert result.response[0] == pytest.approx(GAINS, rel=1e-4)
    assert ("clock-error" in [each.code for each in result.warnings]) == is_blamed


def test_an_error_names_the_option_and_keeps_the_doubts(tmp_path):
    assert "--output-column" in refusal(tmp_path, "t,u,y\n" + rows("{t},{u},{y}").replace(str(Y[9]), "oops"))
    (tmp_path / "a.csv").write_text("time,u,y\n" + rows("{us},{u},{y}"))
    with pytest.raises(daq.InputError, match=r"(?s)column 1 'time'.*--time-unit.*Warning \[time-unit\]"):
        daq.estimate(tmp_path / "a.csv", frequencies_hz=[7, 19])


@pytest.mark.usefixtures("one_mat_reader")
def test_structs_name_their_channels(tmp_path):
    signals = np.array(
        [("torque", "mNm", U * 1e3), ("speed", "rad/s", Y)], [(k, object) for k in ("Name", "Unit", "Data")]
    )
    savemat(tmp_path / "old.mat", {"rec": {"X": {"Name": "", "Data": T}, "Y": signals}})
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        file["rec/X/Data"] = T[:, None]
        for field in signals.dtype.names:
            for k, value in enumerate(signals[field]):
                is_text = isinstance(value, str)
                file[f"#refs#/{field}{k}"] = np.array([*map(ord, value)], "u2")[:, None] if is_text else value[:, None]
                file[f"#refs#/{field}{k}"].attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")
            file.create_dataset(
                f"rec/Y/{field}", data=[[file[f"#refs#/{field}{k}"].ref] for k in (0, 1)], dtype=h5py.ref_dtype
            )
    with (tmp_path / "new.mat").open("r+b") as file:
        file.write(b" " * 124 + b"\0\2IM")
    (tmp_path / "blank.dat").write_bytes(bytes(116) + (tmp_path / "old.mat").read_bytes()[116:])
    for name in ("old.mat", "new.mat", "blank.dat"):
        assert_right(data := read_data(tmp_path / name))
        assert [(channel.name, channel.unit) for channel in data.channels] == [("torque", "Nm"), ("speed", "rad/s")]
        for chosen in ("speed", "rec.Y(2).Data"):
            assert_right(read_data(tmp_path / name, ImportOptions(input_column=chosen)), values=(Y, U))


def test_a_workbook(tmp_path):
    book, start = openpyxl.Workbook(), datetime.datetime(2026, 3, 20, 10)
    book.active.append(["Operator", "Rig 2"])
    sheet = book.create_sheet("Data")
    for row in (["Bench"], [], [None, "When", "Input (mV)", "Output (V)"]):
        sheet.append(row)
    for t, u, y in zip(EVEN_T, U, Y, strict=True):
        sheet.append([None, start + datetime.timedelta(seconds=t), round(u * 1e3, 2), y])
    book.save(tmp_path / "a.xlsx")
    assert_right(read_data(tmp_path / "a.xlsx"), EVEN_T)
    book.copy_worksheet(sheet)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(daq.InputError, match="--sheet"):
        read_data(tmp_path / "a.xlsx")
    assert_right(read_data(tmp_path / "a.xlsx", ImportOptions(sheet="data")), EVEN_T)


@pytest.mark.parametrize(("kind", "full", "zero"), [("u1", 128, 128), ("i2", 2**15, 0), ("i4", 2**31, 0), ("f4", 1, 0)])
def test_a_wav_file(kind, full, zero, tmp_path):
    values = np.column_stack([U, Y]) / 4
    wavfile.write(tmp_path / "a.wav", 250, (values * full + zero).astype(kind))
    data = read_data(tmp_path / "a.wav")
    np.testing.assert_allclose(data.samples.values, values, atol=max(1e-7, 1 / full if full > 1 else 0))
    np.testing.assert_allclose(data.samples.times_s[:, 0], EVEN_T)


@pytest.mark.parametrize("line_end", [b"\n", b"\r\n"])
def test_a_universal_file_has_its_force_as_the_input(line_end, tmp_path):
    shared = {"type": 58, "func_type": 1, "rsp_node": 1, "rsp_dir": 1, "ref_node": 1, "ref_dir": 1, "x": EVEN_T}
    shared |= {"abscissa_spacing": 1, "abscissa_spec_data_type": 17, "orddenom_spec_data_type": 0}
    records = [
        shared | {"id1": name, "data": data, "ordinate_spec_data_type": kind, "ordinate_axis_units_lab": unit}
        for name, data, kind, unit in (("tip", Y, 12, "g"), ("hammer", U, 13, "N"))
    ]
    pyuff.UFF(str(tmp_path / "a.unv")).write_sets(records, mode="add")
    data = read(tmp_path, (tmp_path / "a.unv").read_bytes().replace(b"\r", b"").replace(b"\n", line_end), "b.unv")
    assert_right(data, EVEN_T)
    assert [(channel.name, channel.unit) for channel in data.channels] == [("hammer", "N"), ("tip", "g")]


def test_data_frames():
    u, y = lowpass(T)
    stamps = pd.Timestamp("2026-03-20", tz="Europe/Paris") + pd.to_timedelta(T, "s")
    frames = [
        pd.DataFrame({"note": "ok", "t (ms)": T * 1e3, "y": y, "u": u}),
        pd.DataFrame({"drive": u, "response": pd.array(y, "Float64")}, index=stamps),
        pd.DataFrame({"u": u, "y": y}, index=pd.Index(T, name="t")),
        pd.DataFrame(np.column_stack([T, u, y])).sample(frac=1, random_state=0).sort_values(0),
    ]
    for source in (*frames, frames[:3]):
        assert daq.estimate(source, frequencies_hz=TONES_HZ).response[0] == pytest.approx(GAINS, rel=1e-5)
    options = ImportOptions(input_column="b", output_columns="c")
    wide = pd.DataFrame({"t": T, "a": Y2, "b": u, "c": y})
    assert daq.estimate(wide, frequencies_hz=TONES_HZ, import_options=options).response[0] == pytest.approx(GAINS)


LEVELS = np.where(U > 0, 1.0, -1.0)


def table(heading, *columns):
    return heading + "\n" + "".join(",".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


@pytest.mark.parametrize("heading", ["t,u,y", "Time,Input,Output", "t,CH1,CH2"])
def test_an_input_may_have_two_levels(tmp_path, heading):
    assert_right(read(tmp_path, table(heading, T, LEVELS, Y)), values=(LEVELS, Y))


def test_a_trigger_is_no_input(tmp_path):
    assert "is a switch" in refusal(tmp_path, table("t,Trigger,CH2", T, LEVELS, Y))


@pytest.mark.parametrize(("heading", "value"), [("Fs", 250), ("Ts", 0.004), ("fs (kHz)", 0.25), ("dt (ms)", 4)])
@pytest.mark.parametrize("in_every_row", [True, False])
def test_a_column_may_state_the_rate(tmp_path, heading, value, in_every_row):
    stated = [value] + [value if in_every_row else ""] * (len(U) - 1)
    assert_right(read(tmp_path, table(f"Force,Acceleration,{heading}", U, Y, stated)), EVEN_T)


@pytest.mark.parametrize("above", ["", "Name,Bench,\nStarttime of export,134184744000000000,Freitag\n\n\n"])
def test_twincat_needs_only_its_names(tmp_path, above):
    data = read(tmp_path, above + table("Name,torque,Name,speed", 4 * np.arange(48), U, 4 * np.arange(48), Y))
    assert_right(data, EVEN_T)
    assert [channel.name for channel in data.channels] == ["torque", "speed"]


def test_unused_signals_keep_in_step_with_the_samples(tmp_path):
    gapped = np.where(np.arange(48) == 5, np.nan, U)
    data = read(tmp_path, table("t,u,y,other", T[::-1], gapped[::-1], Y[::-1], 2 * Y[::-1]))
    np.testing.assert_array_equal(data.unused_signals["other"], 2 * data.samples.values[:, 1])
