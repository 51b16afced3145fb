"""One small experiment, and ways to write it down."""

import datetime

import numpy as np
import pytest

from daq_sampler.errors import InputError
from daq_sampler.formats.imports import ImportOptions, read_data

COUNT = 48
STEP_S = 0.004
T = np.sort(np.random.default_rng(1).choice(np.arange(1, 5000), COUNT, replace=False)) / 10_000
EVEN_T = STEP_S * np.arange(COUNT)
U, Y, Y2 = np.round(np.random.default_rng(2).uniform(-3, 3, (3, COUNT)), 5)


def rows(pattern, times=T, *, comma=False):
    """A line for each sample. The pattern can use i, n, t, ms, us, u, mu, y, my and y2."""
    lines = [
        pattern.format(i=i, n=i + 1, t=t, ms=t * 1e3, us=round(t * 1e6), u=u, mu=u * 1e3, y=y, my=y * 1e3, y2=y2)
        for i, (t, u, y, y2) in enumerate(zip(*(a.tolist() for a in (times, U, Y, Y2)), strict=True))
    ]
    text = "\n".join(lines) + "\n"
    return text.replace(".", ",") if comma else text


def stamped(pattern, start="2026-02-13T23:59:59.8", separator=",", times=T):
    first = datetime.datetime.fromisoformat(start)
    stamps = [(first + datetime.timedelta(seconds=t)).strftime(pattern) for t in times]
    return "".join(separator.join(map(str, row)) + "\n" for row in zip(stamps, U, Y, strict=True))


def with_line(text, number, line):
    lines = text.split("\n")
    lines[number - 1] = line
    return "\n".join(lines)


CLEAN = "t,u,y\n" + rows("{t},{u},{y}")


def read(folder, content, name="data.csv", **options):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_data(path, ImportOptions(**options))


def refusal(folder, content, name="data.csv", **options):
    with pytest.raises(InputError) as caught:
        read(folder, content, name, **options)
    return str(caught.value)


def assert_right(data, times=T, values=(U, Y), warnings=()):
    np.testing.assert_allclose(data.samples.values, np.column_stack(values), rtol=1e-12, atol=1e-12)
    expected = np.broadcast_to(np.reshape(times, (len(times), -1)), data.samples.times_s.shape)
    np.testing.assert_allclose(data.samples.times_s, expected, rtol=0, atol=1e-12)
    assert [warning.code for warning in data.warnings] == list(warnings)
