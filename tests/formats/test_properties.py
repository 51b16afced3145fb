"""Whatever a file holds, a reader gives the right result or a clear error."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.io import savemat

from daq_sampler.data.samples import default_channels
from daq_sampler.data.setup import Hold, Setup
from daq_sampler.errors import InputError
from daq_sampler.formats.description import Description
from daq_sampler.formats.instants import read_instants
from tests.formats.experiment import CLEAN, T, U, Y, read, stamped
from tests.formats.test_binary import saved, tdms
from tests.formats.test_instants import LISTS
from tests.formats.test_layouts import EVEN, IRREGULAR
from tests.formats.test_lvm import BARE, lvm, segment

DESCRIPTION = Description(Setup((1.0, 2.5), default_channels(1), "simulated", hold=Hold(1e-3)))
TEXTS = [*IRREGULAR.values(), *(text for text, _ in EVEN.values()), *LISTS.values()]
TEXTS += 8 * [
    lvm([segment(BARE[:24]), segment(BARE[24:], stamp="2026/02/14 00:00:00.25")], "No"),
    stamped("%d/%m/%Y,%I:%M:%S.%f %p"),
    stamped("%H:%M:%S.%f"),
    CLEAN.replace("t,u,y", f"t,u,y,n {DESCRIPTION}"),
]
PIECES = [
    *',;\t \n"#%.-+:()[]=/|eE019²٣µ∞\0',
    "1e308",
    "1e999",
    "-1e37",
    "nan",
    "t",
    "u",
    "y",
    "(ms)",
    "flags_u",
    "t_y",
]
PIECES += ["10:00:00", "2026-02-13", "9" * 30, "1771027199", "Sample rate: 5", "X_Value", "***End_of_Header***\n"]
pieces = st.lists(st.sampled_from(PIECES), max_size=4).map("".join)
options = st.fixed_dictionaries(
    {},
    optional={
        "input_column": st.sampled_from([1, 2, "y", "X_Value"]),
        "output_columns": st.sampled_from([[3], [4, 1], ["u"]]),
        "separator": st.sampled_from(",;\t "),
        "decimal": st.sampled_from(".,"),
    },
).flatmap(lambda given: st.sampled_from([{}, given, given | {"time_column": 2}, given | {"sample_rate_hz": 5}]))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


@st.composite
def damaged(draw, originals=st.sampled_from(TEXTS), insertions=pieces):  # noqa: B008
    content = draw(originals)
    for _ in range(draw(st.integers(0, 3))):
        place = draw(st.integers(0, min(len(content), draw(st.sampled_from([30, 300, 10_000])))))
        content = content[:place] + draw(insertions) + content[place + draw(st.sampled_from([0, 1, 5, 40, 10_000])) :]
    return content


def assert_sound_or_refused(folder, content, name="data.csv", **given):
    try:
        data = read(folder, content, name, **given)
    except InputError as error:
        message = str(error)
    else:
        assert np.isfinite(data.samples.values).all()
        assert np.isfinite(data.samples.times_s).all()
        assert (np.diff(data.samples.times_s[:, 0]) >= 0).all()
        assert len(data.channels) == data.samples.values.shape[1] >= 2
        return
    assert name in message


@settings(max_examples=400)
@given(damaged() | st.lists(pieces, max_size=20).map("".join) | st.binary(max_size=60), options)
def test_any_text_is_read_or_refused(folder, content, given):
    assert_sound_or_refused(folder, content, **given)


@settings(max_examples=200)
@given(damaged(st.sampled_from([*LISTS.values(), CLEAN])) | st.lists(pieces, max_size=10).map("".join))
def test_any_list_is_read_or_refused(folder, text):
    (path := folder / "instants.txt").write_bytes(text.encode())
    with suppress(InputError):
        instants_s = read_instants(path, 1e-3)
        assert len(instants_s)
        assert np.isfinite(instants_s).all()


BINARIES = {
    "a.npz": saved(np.savez, t=T, u=U, y=Y),
    "a.npy": saved(np.save, np.c_[T, U, Y]),
    "a.mat": saved(savemat, {"t": T, "u": U, "y": Y}, do_compression=True),
    "a.tdms": tdms([("Log", name, values, {"wf_increment": 0.1}) for name, values in (("a", U), ("b", Y))]),
}


@pytest.mark.usefixtures("one_mat_reader")
@pytest.mark.parametrize("name", BINARIES)
@settings(max_examples=40)
@given(data=st.data())
def test_a_damaged_binary_file_is_read_or_refused(folder, name, data):
    assert_sound_or_refused(folder, data.draw(damaged(st.just(BINARIES[name]), st.binary(max_size=5))), name)


@settings(max_examples=150)
@given(
    st.lists(st.tuples(*[st.floats(-1e7, 1e7)] * 2), min_size=1, max_size=30),
    st.permutations([0, 1, 2]),
    st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", "."), (", ", "."), ("|", ".")]
    ),
    st.sampled_from(["{!r}", "{:.17e}", "{:+.17E}", '"{!r}"']),
    st.sampled_from(["", "Run 4, rig B\n\n", "# Gain: 2.5\n# Date: 2026-02-13\n"]),
    st.sampled_from(["", "\n\n", "End of data\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_every_way_of_saving_gives_the_same_numbers(folder, pairs, order, marks, spelling, above, below, encoding):
    separator, mark = marks
    table = [(0.3125 + k / 16, u, y) for k, (u, y) in enumerate(pairs)]
    lines = [separator.join(spelling.format(row[k]).replace(".", mark) for k in order) for row in table]
    text = above + "\n".join([separator.join("tuy"[k] for k in order), *lines, below])
    samples = read(folder, text.encode(encoding), input_column="u", output_columns="y").samples
    np.testing.assert_array_equal(np.c_[samples.times_s[:, 0], samples.values], table)


@settings(max_examples=200)
@given(
    st.integers(0, 47), st.integers(0, 2), st.text(st.characters(codec="utf-8", exclude_characters="\r\n"), max_size=6)
)
def test_one_bad_cell_never_changes_another_row_unsaid(folder, row, column, cell):
    lines = [line.split(",") for line in CLEAN.splitlines()]
    lines[row + 1][column] = cell
    with suppress(InputError):
        data = read(folder, "\n".join(map(",".join, lines)))
        found = set(map(tuple, np.c_[data.samples.times_s[:, 0], data.samples.values].tolist()))
        assert found >= set(map(tuple, np.delete(np.c_[T, U, Y], row, axis=0).tolist()))
        is_told = data.warnings or any("Left out" in note for note in data.notes)
        assert len(found) == len(T) or is_told or ",".join(lines[row + 1]).lstrip().startswith(("#", "%", "//"))
