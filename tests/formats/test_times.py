"""Dates, times of day and epoch times keep every digit."""

import numpy as np
import pytest

from tests.formats.experiment import EVEN_T, T, U, Y, assert_right, read, refusal, rows, stamped, with_line

ELAPSED = T - T[0]


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%S.%f",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%d %H:%M:%S.%f+05:30",
        "%Y-%m-%d %H:%M:%S.%f UTC",
        "%Y-%m-%d %H:%M:%S,%f",
        "%Y/%m/%d %H:%M:%S.%f",
        "%Y%m%dT%H%M%S.%f",
        "%d.%m.%Y %H:%M:%S,%f",
        "%d.%m.%y %H:%M:%S.%f",
        "%d/%m/%Y %H:%M:%S.%f",
        "%m/%d/%Y %I:%M:%S.%f %p",
        "%d-%b-%Y %H:%M:%S.%f",
        "%b %d, %Y %H:%M:%S.%f",
        "%a, %d %B %Y %H:%M:%S.%f",
        "%H:%M:%S.%f",
        "%I:%M:%S.%f %p",
        "%M:%S.%f",
    ],
)
def test_stamps_across_midnight(tmp_path, pattern):
    assert_right(read(tmp_path, "Timestamp;a;b\n" + stamped(pattern, separator=";")), ELAPSED)


@pytest.mark.parametrize(
    ("headings", "pattern", "separator"),
    [
        ("Date,Time,a,b\n", "%m/%d/%Y,%H:%M:%S.%f", ","),
        ("Time,Date,a,b\n", "%H:%M:%S.%f,%Y-%m-%d", ","),
        ("Date Time a b\n", "%Y-%m-%d %H:%M:%S.%f", " "),
        ("time u y\n", "%Y-%m-%d %H:%M:%S.%f", " "),
        ("", "%Y-%m-%d %H:%M:%S.%f", "\t"),
        ("Date&Time,us,a,b\n", "%Y/%m/%d %H:%M:%S,%f", ","),
        (",u,y\n", "%Y-%m-%d %H:%M:%S.%f", ","),
    ],
)
def test_stamps_in_several_columns(tmp_path, headings, pattern, separator):
    assert_right(read(tmp_path, headings + stamped(pattern, separator=separator)), ELAPSED)


def test_milliseconds_after_a_colon(tmp_path):
    assert_right(read(tmp_path, "t,u,y\n" + rows("10:00:00:{ms:03.0f},{u},{y}", EVEN_T)), EVEN_T)


def test_pandas_durations(tmp_path):
    assert_right(read(tmp_path, "t,u,y\n" + rows("0 days 00:00:{t:09.6f},{u},{y}")), ELAPSED)


def test_a_whole_second_written_without_its_fraction(tmp_path):
    text = stamped("%Y-%m-%d %H:%M:%S.%f", "2026-12-31T23:59:59.9", times=EVEN_T).replace(".000000", "")
    assert_right(read(tmp_path, text), EVEN_T)


def test_shuffled_times_of_day_across_midnight(tmp_path):
    lines = np.random.default_rng(0).permutation(stamped("%H:%M:%S.%f").splitlines())
    assert_right(read(tmp_path, "\n".join(lines)), ELAPSED)


def test_times_of_day_over_several_days(tmp_path):
    hours_s = 3 * 3600.0 * np.arange(len(T))
    assert_right(read(tmp_path, stamped("%H:%M:%S", "2026-01-01T00:00:00", times=hours_s)), hours_s)


def test_a_change_of_zone_is_no_jump(tmp_path):
    text = stamped("%Y-%m-%dT%H:%M:%S.%f+01:00", "2026-03-29T01:59:59.8")
    text = "".join(
        row.replace("T02", "T03").replace("+01", "+02") if "T02" in row else row for row in text.splitlines(True)
    )
    assert_right(read(tmp_path, text), ELAPSED)
    assert "summer time" in read(tmp_path, text.replace("+01:00", "").replace("+02:00", "")).warnings[0].message


def test_elapsed_time_is_preferred_to_a_coarse_clock(tmp_path):
    assert_right(read(tmp_path, "Clock,Elapsed (ms),a,b\n" + rows("10:00:00,{ms},{u},{y}")))


@pytest.mark.parametrize(
    ("heading", "pattern"),
    [
        ("t", "1771027199.{us:06}001"),
        ("t", "3853871999.{us:06}"),
        ("t", "1771027199{ms:05.1f}"),
        ("t", "1771027199{us:06}"),
        ("t", "1771027199{us:06}001"),
        ("t_ns", "1771027199{us:06}001"),
        ("t", "1.771027199{us:06}e+09"),
    ],
)
def test_epoch_times(tmp_path, heading, pattern):
    assert_right(read(tmp_path, f"{heading},u,y\n" + rows(pattern + ",{u},{y}")), ELAPSED)


def test_epoch_times_with_decimal_commas_and_a_gap(tmp_path):
    text = with_line("t;u;y\n" + rows("1771027199.{us:06}001;{u};{y}", comma=True), 2, "NA;1;1")
    assert_right(read(tmp_path, text), T[1:] - T[1], (U[1:], Y[1:]), ["missed-samples"])


def test_the_order_of_day_and_month_is_asked_for_only_where_it_matters(tmp_path):
    assert_right(read(tmp_path, stamped("%d/%m/%Y %H:%M:%S.%f", "2026-02-03T12:00:00")), ELAPSED)
    text = "t,u,y\n" + stamped("%d/%m/%Y %H:%M:%S.%f", "2026-02-03T23:59:59.8")
    assert f"line {np.searchsorted(T, 0.2) + 2}" in (message := refusal(tmp_path, text))
    assert "--date-order" in message
    assert_right(read(tmp_path, text, date_order="dmy"), ELAPSED)


@pytest.mark.parametrize(("heading", "period"), [("t (us)", 86_400_000_000), ("micros", 2**32)])
def test_a_count_that_starts_again(tmp_path, heading, period):
    counts = (np.rint(T * 1e6).astype(np.int64) - 200_000) % period
    samples = read(tmp_path, f"{heading},u,y\n" + rows("{t},{u},{y}", counts)).samples
    np.testing.assert_allclose(samples.times_s[:, 0] - samples.times_s[0, 0], ELAPSED, atol=1e-10)
    np.testing.assert_array_equal(samples.values[:, 0], U)


def test_a_counter_as_large_as_an_epoch_time_is_flagged(tmp_path):
    assert read(tmp_path, "time,u,y\n" + rows("1500{us:06},{u},{y}")).warnings[0].code == "time-unit"


def test_day_numbers_need_a_unit(tmp_path):
    text = "t,u,y\n" + "".join(f"{46066.5 + t / 86400:.13f},{u},{y}\n" for t, u, y in zip(T, U, Y, strict=True))
    assert "--time-unit d" in refusal(tmp_path, text)
    np.testing.assert_allclose(read(tmp_path, text, time_unit="d").samples.times_s[:, 0], ELAPSED, atol=2e-6)


def test_whole_numbers_with_no_unit_are_flagged(tmp_path):
    text = "time,u,y\n" + rows("{us},{u},{y}")
    assert_right(read(tmp_path, text), np.rint(T * 1e6), warnings=["time-unit"])
    assert_right(read(tmp_path, text, time_unit="us"))
    assert_right(read(tmp_path, text, time_unit="1e-6"))
