"""LabVIEW measurement files."""

import numpy as np
import pytest

from tests.formats.experiment import EVEN_T, T, U, Y, assert_right, read, refusal, rows


def lvm(segments, x_columns, separator="\t", decimal="."):
    header = (
        "LabVIEW Measurement|\nWriter_Version|2\nReader_Version|2\n"
        f"Separator|{'Tab' if separator == chr(9) else 'Comma'}\n"
        f"Decimal_Separator|.\nMulti_Headings|Yes\nX_Columns|{x_columns}\nTime_Pref|Relative\nDate|2026/02/13\n"
        "Time|23:59:59.95\n***End_of_Header***|\n|\n"
    )
    return (header + "\n".join(segments)).replace(".", decimal).replace("|", separator).replace("\n", "\r\n")


def segment(body, x_columns="No", x0=(0, 0), step=0.004, stamp="2026/02/13 23:59:59.95", units=("Volts", "Volts")):
    gap = "||" if x_columns == "Multi" else "|"
    date, time = stamp.split()
    tags = {"Date": [date] * 2, "Time": [time] * 2, "Y_Unit_Label": units, "X_Dimension": ["Time"] * 2}
    tags |= {"X0": [f"{x:.16E}" for x in x0], "Delta_X": [f"{step:f}"] * 2}
    names = "X_Value|Voltage_0|X_Value|Voltage_1" if x_columns == "Multi" else "X_Value|Voltage_0|Voltage_1"
    lines = [f"{tag}|{gap.join(values)}|" for tag, values in tags.items()]
    return "\n".join(["Channels|2||", *lines, "***End_of_Header***|||", f"{names}|Comment", *body, ""])


PATTERNS = {"No": "|{u}|{y}", "One": "{t:f}|{u}|{y}", "Multi": "{t:f}|{u}|{t:f}|{y}"}
BARE = rows(PATTERNS["No"]).splitlines()


@pytest.mark.parametrize("x_columns", PATTERNS)
@pytest.mark.parametrize(("separator", "decimal"), [("\t", "."), ("\t", ","), (",", "."), (";", ",")])
def test_one_segment(tmp_path, x_columns, separator, decimal):
    body = rows(PATTERNS[x_columns], EVEN_T).splitlines()
    body[3] += "|a comment"
    assert_right(read(tmp_path, lvm([segment(body, x_columns)], x_columns, separator, decimal), "a.lvm"), EVEN_T)


@pytest.mark.parametrize("x_columns", PATTERNS)
def test_segments_whose_x_values_run_on(tmp_path, x_columns):
    times = EVEN_T + 0.5 * (np.arange(48) >= 24)
    body = rows(PATTERNS[x_columns], times).splitlines()
    segments = [segment(body[:24], x_columns), segment(body[24:], x_columns, x0=[times[24]] * 2)]
    assert_right(read(tmp_path, lvm(segments, x_columns)), times)


@pytest.mark.parametrize("x_columns", PATTERNS)
def test_segments_whose_x_values_start_again(tmp_path, x_columns):
    body = rows(PATTERNS[x_columns], np.tile(EVEN_T[:24], 2)).splitlines()
    segments = [segment(body[:24], x_columns), segment(body[24:], x_columns, stamp="2026/02/14 00:00:00.25")]
    assert_right(read(tmp_path, lvm(segments, x_columns)), np.r_[EVEN_T[:24], 0.3 + EVEN_T[:24]])


def test_segments_that_cannot_be_placed(tmp_path):
    text = lvm([segment(BARE[:24]), segment(BARE[24:])], "No")
    assert "--sample-rate-hz" in refusal(tmp_path, text)
    assert_right(read(tmp_path, text, sample_rate_hz=250), EVEN_T)


def test_segments_in_other_units(tmp_path):
    text = lvm([segment(BARE[:24]), segment(BARE[24:], x0=(1, 1), units=("mV", "V"))], "No")
    assert "other channels or units" in refusal(tmp_path, text)


def test_each_channel_has_its_own_start_and_unit(tmp_path):
    text = lvm([segment(rows("|{mu}|{y}").splitlines(), x0=(0, 1e-5), units=("mV", "g"))], "No")
    data = read(tmp_path, text)
    assert_right(data, np.c_[EVEN_T, EVEN_T + 1e-5])
    assert [channel.unit for channel in data.channels] == ["V", "g"]


def test_irregular_x_values_and_a_special_block(tmp_path):
    special = "***Start_Special***\nPacket_Notes\n1|2|3\n***End_Special***\n"
    assert_right(read(tmp_path, lvm([special + segment(rows(PATTERNS["One"]).splitlines(), "One")], "One")))


def test_time_logged_as_a_channel(tmp_path):
    text = lvm([segment(rows("|{t}|{u}|{y}").splitlines(), step=1.0, units=("", ""))], "No")
    assert_right(read(tmp_path, text.replace("Voltage_0\tVoltage_1", "Untitled\tUntitled 1\tUntitled 2")), T)


def test_the_placeholder_interval_is_flagged(tmp_path):
    assert_right(read(tmp_path, lvm([segment(BARE, step=1.0)], "No")), np.arange(48), (U, Y), ["time-unit"])


def test_absolute_x_values_for_each_channel(tmp_path):
    body = rows("3853871999.{us:06}00|{u}|3853871999.{us:06}25|{y}").splitlines()
    assert_right(read(tmp_path, lvm([segment(body, "Multi")], "Multi")), np.c_[T, T + 2.5e-7] - T[0])


def test_a_damaged_row_is_not_taken_for_a_header(tmp_path):
    body = rows(PATTERNS["One"]).splitlines()
    body[9] = "oops|1|2"
    assert "'oops' is not a number" in refusal(tmp_path, lvm([segment(body, "One")], "One"))


def test_a_spectrum_is_refused(tmp_path):
    text = lvm([segment(BARE)], "No").replace("X_Dimension\tTime\tTime", "X_Dimension\tFrequency\tFrequency")
    assert "samples over time" in refusal(tmp_path, text)
