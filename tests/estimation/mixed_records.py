"""Seeded records that mix plants, tones, samplings and faults, made with numpy and scipy alone.

They share no code with the estimator or the simulator, and the estimator has no model of many of the faults.

**The truth** is the plant's steady response at the generator's frequencies, whatever the sampler's clock and
converters do. For a plant that changes, it is the mean response over the samples. For a nonlinear plant it is the best
linear approximation: the mean of Y/U over random phases of the tones, at the record's amplitudes. Products that fall
on a line in one record therefore count as error.

**Left out** is what no record can show, such as a constant error of gain, a skew between the channels or a tone
exactly on a line, and experiments that cannot determine their tones.
"""

from dataclasses import dataclass

import numpy as np

from tests.estimation.mixed_bench import Bench
from tests.estimation.mixed_faults import FAULTS, STAGES
from tests.estimation.mixed_setups import EVEN, ON_GRID, PERIODIC, pick, random_plant, random_setup


@dataclass(frozen=True)
class Record:
    """`estimate(record.source, frequencies_hz=record.given_hz)` should find `truth` at `frequencies_hz`."""

    seed: int
    kind: str
    description: str
    source: tuple
    given_hz: np.ndarray | None
    frequencies_hz: np.ndarray
    """The tones as the user would state them, also where they are not given."""
    truth: np.ndarray
    """A row for each output."""
    times_s: np.ndarray
    """The time stamps in seconds, also where the source has dates."""


_FULL_GRID = {"layouts": ("full grid",)}
# As the manual asks of tones that are to be found: resolved, of like size, and with 25 samples each.
_FINDABLE = {"layouts": ("log", "linear", *ON_GRID), "amplitude_range": 4, "samples_per_tone": 30}
_SPECIAL_KINDS = {  # the faults, and what the setup is drawn from
    "none": ((), {}),
    "even-rounded-times": (("rounded-times",), {"samplings": EVEN}),
    "one-period-from-rest": (("start-from-rest",), {"samplings": ("one period",), **_FULL_GRID}),
    "full-grid-static": (("static-nonlinearity",), {"samplings": PERIODIC, **_FULL_GRID}),
    "full-grid-duffing": (("dynamic-nonlinearity",), {"samplings": PERIODIC, **_FULL_GRID}),
    "one-period-no-tones": ((), _FINDABLE | {"samplings": ("one period",), "samples_per_tone": 8}),
    "no-tones": ((), _FINDABLE),
    "dates": ((), {}),
    "two-faults": ((), {}),
}
KINDS = (*_SPECIAL_KINDS, *FAULTS)


def mixed_record(seed, kind=None):
    """The record of this seed. Unless the kind is given, successive seeds go through all the kinds in turn."""
    kind = kind or KINDS[seed % len(KINDS)]
    rng = np.random.default_rng([seed, *kind.encode()])
    names, choices = _SPECIAL_KINDS.get(kind, ((kind,), {}))
    if kind == "two-faults":
        names = _two_faults(rng)
    sizes = {name: 1.0 if kind == "one-period-from-rest" else rng.random() for name in names}
    setup = random_setup(rng, **choices)
    bench = Bench(rng, setup, [random_plant(rng, setup.cycles) for _ in range(pick(rng, (1, 1, 1, 2)))])
    for stage in STAGES:
        if stage == "plant":
            bench.play()
        if stage == "converter":
            bench.add_white_noise_and_offsets()
        for name, size in sizes.items():
            if FAULTS[name][0] == stage:
                FAULTS[name][1](bench, size)

    stamps = times_s = bench.write_stamps((bench.start + bench.stamps) * bench.window_s)
    if kind == "dates":
        since = np.round(bench.stamps * bench.window_s * 1e9).astype("m8[ns]")
        stamps, times_s = np.datetime64("2026-05-10T23:59:58") + since, since / np.timedelta64(1, "s")
    frequencies_hz = bench.stated_cycles / bench.window_s
    outputs = bench.signals[:, 1] if len(bench.plants) == 1 else bench.signals[:, 1:]
    description = ", ".join(
        [
            f"{bench.count} samples ({setup.sampling})",
            f"{len(frequencies_hz)} tones ({setup.layout})",
            f"noise {bench.noise_ratio:.2%}",
            *(f"{name} of size {size:.2f}" for name, size in sizes.items()),
        ]
    )
    given_hz = None if kind.endswith("no-tones") else frequencies_hz
    source = (stamps, bench.signals[:, 0], outputs)
    return Record(seed, kind, description, source, given_hz, frequencies_hz, bench.truth, times_s)


def _two_faults(rng):
    """At most one is the plant's, since the truth of each is worked out for a plant without another."""
    while True:
        names = rng.choice(list(FAULTS), 2, replace=False).tolist()
        if any(FAULTS[name][0] != "plant" for name in names):
            return names
