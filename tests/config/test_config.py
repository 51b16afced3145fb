import copy
import math
import re
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from daq_sampler import InputError, design_schedule, load_config
from daq_sampler.config.examples import example_path
from tests.support import paper_config, rig_examples

PAPER = example_path("paper").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sampling": {"windw_s": 5.0}}, "sampling.windw_s: there is no such key. Did you mean window_s?"),
        (
            {"sampling": {"noise_std": 1.0}},
            "sampling.noise_std: there is no such key. It belongs in [design] or [plant].",
        ),
        ({"safty": {"peak_v": 1.0}}, "safty: there is no such key. Did you mean safety?"),
        ({"sampling": {"window_s": -1.0}}, "sampling.window_s: -1.0 is not allowed. It should be greater than 0."),
        ({"sampling": {"window_s": math.inf}}, "finite"),
        ({"sampling": {"window_s": None}}, "sampling.window_s: this is required"),
        ({"sampling": {"samples": True}}, "sampling.samples: True is not allowed"),
        ({"sampling": {"samples": 10**12}}, "100000000"),
        ({"excitation": {"frequencies_rad_s": [1.0, -2.0]}}, "excitation.frequencies_rad_s[1]: -2.0"),
        ({"excitation": {"frequencies_rad_s": [1.0, 2.0, 1.0]}}, "excitation.frequencies_rad_s: 1 is there twice"),
        ({"excitation": {"frequencies_rad_s": {"start": 1, "stop": 2, "cuont": 3}}}, "Did you mean count?"),
        ({"excitation": {"frequencies_hz": [1.0]}}, "not both"),
        ({"excitation": {"amplitudes": [1.0, 2.0]}}, "excitation.amplitudes: there are 2 values for 4 tones"),
        ({"excitation": {"amplitudes": 0.0}}, "greater than 0"),
        ({"excitation": {"phases": "shroeder"}}, "'schroeder'"),
        ({"driver": {"kind": "simulater"}}, "Did you mean simulator?"),
        ({"driver": {"sped": 1.0}}, "driver.sped: there is no such key. Did you mean speed?"),
        ({"plant": {"denominator": [1.0, -1.0]}}, "plant.denominator: the pole at 1+0j rad/s is not stable"),
        ({"plant": {"denominator": [1.0, 0.0, 4.0]}}, "not stable"),
        ({"plant": {"denominator": [1.0, 0.0]}}, "or add [plant.controller]"),
        ({"plant": {"numerator": [1.0, 1.0, 1.0, 1.0]}}, "plant.numerator: 3 zeros but 2 poles"),
        ({"plant": {"poles": [-1.0]}}, "in one way"),
        ({"safety": {"abort_outside": {"y": [1.0, -1.0]}}}, "safety.abort_outside.y: 1 is not below -1"),
    ],
)
def test_bad_values_are_named(change, message):
    with pytest.raises(InputError, match=re.escape(message)):
        paper_config(**change)


def test_every_problem_is_listed_at_once():
    with pytest.raises(InputError, match=r"(?s)excitation\.offset.*sampling\.settle_s"):
        paper_config(excitation={"offset": "high"}, sampling={"settle_s": -1.0})


@pytest.mark.parametrize(
    ("given_as", "expected_hz"),
    [
        ({"frequencies_hz": {"start": 1, "stop": 100, "count": 3, "spacing": "log"}}, [1, 10, 100]),
        ({"frequencies_hz": {"start": 1, "stop": 100, "count": 3}}, [1, 50.5, 100]),
        ({"frequencies_rad_s": [math.pi, 4 * math.pi]}, [0.5, 2]),
        ({"frequencies_hz": np.array([3, 1, 2])}, [1, 2, 3]),
    ],
)
def test_ways_to_give_tones(given_as, expected_hz):
    config = paper_config(excitation={"frequencies_rad_s": None} | given_as)
    assert config.excitation.tones_hz == pytest.approx(expected_hz)


def test_amplitudes_follow_their_tones_when_sorted():
    config = paper_config(excitation={"frequencies_rad_s": [3.0, 1.0, 2.0], "amplitudes": [0.3, 0.1, 0.2]})
    assert config.excitation.amplitudes_v == (0.1, 0.2, 0.3)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_notepad_savings_read_the_same(tmp_path, encoding):
    (tmp_path / "c.toml").write_text(PAPER, encoding=encoding, newline="\r\n")
    assert load_config(tmp_path / "c.toml") == paper_config()


@pytest.mark.parametrize(
    ("old", "new", "hint"),
    [("window_s = 5.0", "window_s = 5,0", "decimal point"), ('"simulator" ', "“simulator”", "straight")],
)
def test_toml_slips_get_a_hint(tmp_path, old, new, hint):
    (tmp_path / "c.toml").write_text(PAPER.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=hint):
        load_config(tmp_path / "c.toml")


def test_designing_for_any_example_loads_no_vendor_library():
    script = (
        "import sys; from daq_sampler import load_config; from daq_sampler.jobs.devices import driver_for\n"
        "for path in sys.argv[1:]: driver_for(load_config(path)).limits()\n"
        "print(sorted({'scipy', 'nidaqmx', 'pyvisa', 'PySide6', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, *rig_examples().values()], text=True).strip() == "[]"


NUMBERS = st.one_of(st.floats(), st.integers(-3, 300), st.sampled_from([1e-300, 1e300, 10**30, 1e-9, 0.5]))
VALUES = st.recursive(
    st.one_of(NUMBERS, st.booleans(), st.text(max_size=3)),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["start", "samples", "y"]), inner, max_size=2)
    ),
    max_leaves=5,
)
BASE = paper_config(design={"method": "uniform"})
KEYS = [
    (section, key)
    for section, value in BASE
    if value is not None and section not in ("driver", "drives")
    for key in type(value).model_fields
    if key not in ("effort", "target_std")
]


@settings(max_examples=400)
@given(st.sampled_from(KEYS), st.one_of(NUMBERS, st.lists(NUMBERS, max_size=4), VALUES))
def test_any_value_gives_a_schedule_or_a_clear_error(place, value):
    data = copy.deepcopy(BASE.to_dict())
    data.setdefault(place[0], {})[place[1]] = value
    try:
        config = load_config(data)
        if place[0] in ("sampling", "excitation", "nuisance"):
            assert len(design_schedule(config).schedule) == config.sampling.samples
        assert load_config(config.to_dict()) == config
    except InputError as error:
        assert re.match(r"[a-z]+[.:]", str(error))  # noqa: PT017


@given(st.integers(0, len(PAPER)), st.binary(max_size=8), st.integers(0, 40))
def test_damaged_text_gives_a_config_or_a_clear_error(tmp_path, position, noise, cut):
    data = PAPER.encode()
    (tmp_path / "c.toml").write_bytes(data[:position] + noise + data[position + cut :])
    try:
        assert load_config(tmp_path / "c.toml").driver.kind == "simulator"
    except InputError as error:
        assert "." in str(error)  # noqa: PT017
