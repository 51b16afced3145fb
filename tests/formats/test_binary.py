"""NPZ, NPY, MAT, HDF5 and TDMS files, written by their own libraries."""

import io
import struct
import sys

import h5py
import nptdms
import numpy as np
import pytest
from scipy.io import savemat

from tests.formats.experiment import EVEN_T, Y2, T, U, Y, assert_right, read, refusal


def saved(save, *args, **kwargs):
    save(file := io.BytesIO(), *args, **kwargs)
    return file.getvalue()


def tdms(*segments):
    with nptdms.TdmsWriter(file := io.BytesIO()) as writer:
        for channels in segments:
            writer.write_segment([nptdms.ChannelObject(*channel) for channel in channels])
    return file.getvalue()


NANOSECONDS = 1_771_027_199_000_000_001 + np.rint(T * 1e9).astype(np.int64)
ARRAYS = {
    "plain": ({"t": T, "u": U, "y": Y}, T),
    "any order, with others": ({"y": Y, "f": [1.0, 2.0], "note": "x", "gain": 2, "u": U, "t": T}, T),
    "column vectors": ({"t": T[:, None], "u": U[:, None], "y": Y[None]}, T),
    "units in names": ({"time_ms": T * 1e3, "input_mV": U * 1e3, "output": Y}, T),
    "a matrix": ({"data": np.c_[T, U, Y]}, T),
    "a matrix of rows": ({"data": np.array([T, U, Y])}, T),
    "a time and a matrix": ({"tout": T, "yout": np.c_[U, Y]}, T),
    "a sample rate": ({"fs": 250, "u": U, "y": Y}, EVEN_T),
    "picoscope": ({"A": U, "B": Y, "Length": 48, "Tinterval": 0.004, "Tstart": -0.1}, EVEN_T - 0.1),
    "epoch nanoseconds": ({"t": NANOSECONDS, "u": U, "y": Y}, T - T[0]),
    "unsorted": ({"t": T[::-1], "u": U[::-1], "y": Y[::-1]}, T),
}


@pytest.mark.parametrize("name", ARRAYS)
@pytest.mark.parametrize("kind", ["npz", "mat", "h5"])
@pytest.mark.usefixtures("one_mat_reader")
def test_arrays(tmp_path, name, kind):
    arrays, times = ARRAYS[name]
    if kind == "h5":
        with h5py.File(content := io.BytesIO(), "w") as file:
            file.update(arrays)
        content = content.getvalue()
    else:
        content = saved(savemat, arrays) if kind == "mat" else saved(np.savez_compressed, **arrays)
    assert_right(read(tmp_path, content, f"data.{kind}"), times)


def test_numpy_only(tmp_path):
    assert_right(read(tmp_path, saved(np.savez, T, U, Y), "a.npz"))
    assert_right(read(tmp_path, saved(np.savez, t=T, u=U, y=Y, settings={"gain": 2}), "a.npz"))
    assert_right(read(tmp_path, saved(np.save, np.c_[T, U, Y]), "a.npy"))
    assert_right(read(tmp_path, saved(np.save, np.rec.fromarrays([Y, U, T], names="y,u,t")), "a.npy"))
    assert_right(read(tmp_path, saved(np.savez, t=NANOSECONDS.astype("M8[ns]"), u=U, y=Y), "a.npz"), T - T[0])
    assert_right(read(tmp_path, saved(np.savez, t=np.rint(T * 1e6).astype("m8[us]"), u=U, y=Y), "a.npz"))
    assert_right(read(tmp_path, saved(np.savez, t=T, u=U, y=np.c_[Y, Y2]), "a.npz"), values=(U, Y, Y2))


def test_a_time_for_each_channel(tmp_path):
    times = np.c_[T, T + 1e-5]
    assert "t_y" in refusal(tmp_path, saved(np.savez, t=times, u=U, y=Y), "a.npz")
    assert_right(read(tmp_path, saved(np.savez, t=T, u=U, y=Y, t_y=times[:, 1]), "a.npz"), times)


def test_nan_and_infinity_are_skipped(tmp_path):
    data = read(tmp_path, saved(np.savez, t=T, u=np.r_[np.nan, U[1:]], y=np.r_[Y[:-1], np.inf]), "a.npz")
    assert_right(data, T[1:-1], (U[1:-1], Y[1:-1]), ["missed-samples"])


@pytest.mark.parametrize(
    ("arrays", "words"),
    [
        ({"t": T, "u": U, "y": Y[:-1]}, "47"),
        ({"t": T, "u": U}, "only one signal"),
        ({"t": T, "u": U, "y": Y + 1j, "z": Y}, "complex"),
        ({"t": T, "u": U, "y": Y.astype(object), "z": Y}, "pickle"),
        ({"t": T[:0], "u": U[:0], "y": Y[:0]}, "no arrays"),
    ],
)
def test_refused_arrays(tmp_path, arrays, words):
    assert words in refusal(tmp_path, saved(np.savez, **arrays), "a.npz")


def test_matlab_structs_and_version_4(tmp_path):
    assert_right(read(tmp_path, saved(savemat, {"data": {"y": Y, "u": U, "t": T, "name": "x"}}), "a.mat"))
    assert_right(read(tmp_path, saved(savemat, {"t": T, "u": U, "y": Y}, format="4"), "a.mat"))
    signals = np.array([(U, "drive"), (Y, "sensor")], dtype=[("values", object), ("label", object)])
    assert_right(read(tmp_path, saved(savemat, {"scope": {"time": T, "signals": signals}}), "a.mat"))


def test_matlab_7_3(tmp_path):
    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:
        file.update({"t": T[None], "u": U[None], "y": Y[None], "title": np.arange(48, dtype=np.uint16)[:, None]})
        file["title"].attrs["MATLAB_class"] = np.bytes_("char")
    assert_right(read(tmp_path, b"MATLAB 7.3 MAT-file".ljust(128) + path.read_bytes()[128:], "b.mat"))


@pytest.mark.usefixtures("one_mat_reader")
def test_the_alphabet_does_not_choose_the_input(tmp_path):
    content = saved(savemat, {"acceleration": Y, "force": U, "time": T})
    assert "--input-column" in refusal(tmp_path, content, "a.mat")
    assert_right(read(tmp_path, content, "a.mat", input_column="force"))


def test_tdms_waveforms_in_segments(tmp_path):
    start = np.datetime64("2026-02-13T23:59:59.999990")
    timing = {"wf_increment": 0.004, "wf_start_offset": 0.0, "wf_start_time": start}
    later = timing | {"wf_start_time": start + np.timedelta64(20, "us"), "unit_string": "Volts"}
    content = tdms(
        [("Log", "Dev1/ai0", U[:20] * 1e3, timing | {"unit_string": "mV"}), ("Log", "Dev1/ai1", Y[:20], later)],
        [("Log", "Dev1/ai0", U[20:] * 1e3), ("Log", "Dev1/ai1", Y[20:])],
    )
    assert_right(read(tmp_path, content, "a.tdms"), np.c_[EVEN_T, EVEN_T + 2e-5])


def test_tdms_channels_of_unequal_length(tmp_path):
    content = tdms([("Log", "a", U, {"wf_increment": 0.004}), ("Log", "b", Y[:40], {"wf_increment": 0.004})])
    assert_right(read(tmp_path, content, "a.tdms"), EVEN_T[:40], (U[:40], Y[:40]), ["missed-samples"])


def test_tdms_with_a_time_channel(tmp_path):
    content = tdms([("Notes", "Text", ["a", "b"]), ("Log", "Time", T), ("Log", "a", U), ("Log", "b", Y)])
    assert_right(read(tmp_path, content, "a.tdms"))
    stamps = np.datetime64("2026-02-13T23:59:59.8") + np.rint(T * 1e6).astype("m8[us]")
    data = read(tmp_path, tdms([("Log", "Stamp", stamps), ("Log", "a", U), ("Log", "b", Y)]), "a.tdms")
    np.testing.assert_allclose(data.samples.times_s[:, 0], T - T[0], atol=2e-9)


def test_tdms_groups_are_not_mixed_unasked(tmp_path):
    timing = {"wf_increment": 0.004}
    channels = [("Run 1", "a", Y2), ("Run 1", "b", Y2), ("Run 2", "a", U), ("Run 2", "b", Y)]
    content = tdms([(*channel, timing) for channel in channels])
    assert "Not used: column 3 'Run 2/a'" in read(tmp_path, content, "a.tdms").notes[0]
    assert "several columns" in refusal(tmp_path, content, "a.tdms", input_column="a")
    assert_right(read(tmp_path, content, "a.tdms", input_column="Run 2/a"), EVEN_T)


def test_tdms_with_no_timing(tmp_path):
    content = tdms([("Log", "a", U), ("Log", "b", Y), ("Log", "c", Y2)])
    assert "--sample-rate-hz" in refusal(tmp_path, content, "a.tdms")
    assert_right(read(tmp_path, content, "a.tdms", sample_rate_hz=250), EVEN_T)


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_a_file_cut_short(tmp_path, name):
    arrays = {"t": T, "u": U, "y": Y}
    content = saved(np.savez, **arrays) if name == "a.npz" else saved(savemat, arrays)
    assert "cannot be read" in refusal(tmp_path, content[:-100], name)


@pytest.mark.parametrize("element_type", [0, 14, 200])
def test_a_mat_file_that_crashes_scipy(tmp_path, element_type):
    content = saved(savemat, {"t": T, "u": U, "y": Y})
    tag = struct.pack("<2I", 9, T.nbytes)
    assert tag in content
    damaged = content.replace(tag, struct.pack("<2I", element_type, T.nbytes))
    assert "cannot be read as MAT" in refusal(tmp_path, damaged, "a.mat")


@pytest.mark.parametrize(("module", "content"), [("nptdms", b"TDSm"), ("h5py", b"\x89HDF")])
def test_a_missing_extra(tmp_path, monkeypatch, module, content):
    monkeypatch.setitem(sys.modules, module, None)
    assert f"pip install {module}" in refusal(tmp_path, content)
