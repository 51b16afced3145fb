"""Where a nonlinearity puts its harmonics and intermodulation products."""

import itertools
from collections import Counter
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from daq_sampler.arrays import Floats, Ints
from daq_sampler.estimation.numerics.grids import folded
from daq_sampler.response.lines import nearest

_MOST_TONES_MIXED = {2: 60, 3: 12}  # beyond these the products are everywhere, and a match would mean nothing


class Product(NamedTuple):
    name: str
    """Such as "2 f1 - f3"."""
    order: int


class Products:
    """The products of second and third order, as they appear on a grid of instants. The simplest names each."""

    def __init__(self, tones_hz: Floats, grid_s: float) -> None:
        mixes = _mixes(len(tones_hz))
        sums_hz = np.concatenate([[0.0], tones_hz, -tones_hz[::-1]])[mixes].sum(axis=1)
        positive = np.flatnonzero(sums_hz > 0)
        apparent_hz = folded(sums_hz[positive], grid_s)
        _, first = np.unique(np.round(apparent_hz / tones_hz.max(initial=1e-12), 11), return_index=True)
        self.frequencies_hz = apparent_hz[first]
        self._mixes = mixes[positive[first]]

    def at(self, f_hz: float, tolerance_hz: float) -> Product | None:
        index = nearest(self.frequencies_hz, np.array([f_hz]))[0]
        if abs(self.frequencies_hz[index] - f_hz) > tolerance_hz:
            return None
        mix = [number for number in self._mixes[index].tolist() if number]
        parts = [
            f"{'+' if number > 0 else '-'} {f'{count} ' if count > 1 else ''}f{abs(number)}"
            for number, count in Counter(mix).items()
        ]
        return Product(" ".join(parts).removeprefix("+ "), len(mix))


@lru_cache(16)
def _mixes(tones: int) -> Ints:
    """A row for each product: the numbers of its tones, negative for those subtracted, and filled up with 0."""
    numbers = range(1, tones + 1)
    mixes: list[tuple[int, ...]] = []
    for order, most in _MOST_TONES_MIXED.items():
        mixes += [(number,) * order for number in numbers]
        if tones <= most:
            signed = itertools.combinations_with_replacement([*numbers, *(-n for n in numbers)], order)
            mixes += [mix for mix in signed if not any(-number in mix for number in mix)]
    return np.array([(*mix, 0)[:3] for mix in mixes], np.intp).reshape(-1, 3)
