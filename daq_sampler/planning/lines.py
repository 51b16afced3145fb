"""The lines that a measurement needs: on each resonance and notch, where the response bends, and across the band."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from daq_sampler.arrays import Bools, Complexes, Floats
from daq_sampler.planning.cover import Band, covering_lines, distances_hz
from daq_sampler.planning.knowledge import Knowledge
from daq_sampler.planning.modelling import MISFIT, Root

Kind = Literal["resonance", "notch", "margin", "bend", "cover"]

# From, best and to, in half-power half-widths from the centre. Three lines lie between the half-power points.
_RESONANCE = ((-0.35, 0.0, 0.35), (-0.9, -0.7, -0.4), (0.4, 0.7, 0.9), (-4.0, -2.0, -1.2), (1.2, 2.1, 4.0))
_NOTCH = ((-0.7, 0.0, 0.7), (-5.0, -2.0, -1.0), (1.0, 2.1, 5.0))
_RESONANCE_SPACING, _NOTCH_SPACING = 0.7, 1.5  # half-widths
_CENTRE_SHARE, _FLANK_SHARE = 0.3, 0.05  # of the time that is left, for one line of a notch
_MOST_LINES = 400
_MOST_JUDGED_UNCERTAINTY = 0.2
_LOUDEST = 6  # lines whose sums and differences are avoided


@dataclass(frozen=True)
class Slot:
    """A stretch of the band that needs a line."""

    kind: Kind
    low_hz: float
    best_hz: float
    high_hz: float
    spacing_hz: float
    """How close its neighbours may be expected to lie, which a window must resolve."""
    least_window_s: float = 0.0
    centre_hz: float = 0.0
    """Of its resonance or notch."""


@dataclass(frozen=True, eq=False)
class Wanted:
    frequencies_hz: Floats
    """Rising."""
    slots: tuple[Slot, ...]


def wanted_lines(band: Band, knowledge: Knowledge, longest_window_s: float, energy_left: float) -> Wanted:
    """`energy_left` is what one tone could get from all the time that is left."""
    finest_hz = 1.1 / longest_window_s
    slots: list[Slot] = []
    for root in _roots(band, knowledge):
        slots += _on_resonance(root, finest_hz) if root.is_pole else _in_notch(root, knowledge, finest_hz, energy_left)
    slots += [slot for f_hz in knowledge.margins_hz for slot in _around_margin(f_hz, band, finest_hz)]
    slots += _at_bends(knowledge, finest_hz)
    chosen: dict[float, Slot] = {}
    for slot in slots:
        if slot.high_hz > band.low_hz and slot.low_hz < band.high_hz and band.low_hz <= slot.best_hz <= band.high_hz:
            chosen.setdefault(_line_in(slot, band, knowledge, np.array([*chosen])), slot)
    for f_hz in covering_lines(band, knowledge, np.array([*chosen])).tolist():
        chosen.setdefault(f_hz, Slot("cover", f_hz, f_hz, f_hz, 0.7 * band.step * f_hz))
    return Wanted(np.array(sorted(chosen)), tuple(chosen[f_hz] for f_hz in sorted(chosen)))


def _roots(band: Band, knowledge: Knowledge) -> list[Root]:
    """Those that are placed to within a step of the grid, where the model follows the lines around them."""
    if (model := knowledge.model) is None or len(knowledge.measured_hz) > _MOST_LINES:
        return []
    lines_hz, misfits = model.lines.frequencies_hz, model.misfits(model.lines)
    return [
        root
        for root in model.sharp_roots
        if root.error_hz < band.step * root.f_hz
        and np.median(misfits[np.argsort(np.abs(lines_hz - root.f_hz))[:5]]) < MISFIT
    ]


def _width_hz(root: Root, least_hz: float) -> float:
    """A root that is not yet placed to within its width is bracketed; the next round then finds it."""
    return max(root.half_width_hz, 2 * root.error_hz, least_hz)


def _on_resonance(root: Root, finest_hz: float) -> Iterator[Slot]:
    width_hz = _width_hz(root, finest_hz / _RESONANCE_SPACING)
    # A line on a mode must be watched for several time constants, or it cannot be told from the mode's ringing.
    ringing_s = 5 / (math.tau * max(root.half_width_hz, root.error_hz))
    for places in _RESONANCE:
        least_window_s = ringing_s if abs(places[1]) < 1 else 0.0
        if least_window_s * finest_hz < 2:
            low_hz, best_hz, high_hz = (root.f_hz + width_hz * x for x in places)
            yield Slot("resonance", low_hz, best_hz, high_hz, _RESONANCE_SPACING * width_hz, least_window_s, root.f_hz)


def _in_notch(root: Root, knowledge: Knowledge, finest_hz: float, energy_left: float) -> Iterator[Slot]:
    """If it is too deep for the time that is left, the centre is left out and the others climb its flanks."""
    least_hz = _width_hz(root, finest_hz / _NOTCH_SPACING)
    for places in np.array(_NOTCH):
        doublings = max(1, math.ceil(math.log2(root.f_hz / 10 / least_hz))) if places[1] else 1
        energy = (_FLANK_SHARE if places[1] else _CENTRE_SHARE) * energy_left
        for width_hz in least_hz * 2.0 ** np.arange(doublings):
            if _is_affordable(slot_hz := root.f_hz + width_hz * places, knowledge, energy):
                low_hz, best_hz, high_hz = slot_hz.tolist()
                yield Slot("notch", low_hz, best_hz, high_hz, _NOTCH_SPACING * width_hz, centre_hz=root.f_hz)
                break


def _around_margin(f_hz: float, band: Band, finest_hz: float) -> list[Slot]:
    """Five lines, at three times the density of the grid."""
    step_hz = max(band.step * f_hz / 3, finest_hz)
    centres_hz = f_hz + step_hz * np.array([0, -1.0, 1.05, -2.1, 2.2])
    return [
        Slot("margin", hz - 0.6 * step_hz, hz, hz + 0.6 * step_hz, step_hz, centre_hz=f_hz)
        for hz in centres_hz.tolist()
    ]


def _is_affordable(slot_hz: Floats, knowledge: Knowledge, energy: float) -> bool:
    measured_hz = knowledge.measured_hz
    within_hz = measured_hz[(measured_hz >= slot_hz[0]) & (measured_hz <= slot_hz[2])]
    return bool(knowledge.energy_needed(np.append(within_hz, max(slot_hz[1], 1e-12))).min() <= energy)


def _at_bends(knowledge: Knowledge, finest_hz: float) -> list[Slot]:
    """Halve the gaps beside each line that neither the model nor its own two neighbours predict."""
    if not 3 <= len(knowledge.measured_hz) <= _MOST_LINES or knowledge.pool is None:
        return []
    every, model = knowledge.pool.estimate, knowledge.model
    lines = every.at_lines(np.all(every.scaled_uncertainty < _MOST_JUDGED_UNCERTAINTY, axis=0))
    lines_hz, errors = lines.frequencies_hz, np.hypot(lines.relative_uncertainty, knowledge.target / 3)
    if len(lines_hz) < 3 or (model and model.holds):
        return []
    bends = _bends(lines_hz, lines.response, errors)
    if model:
        bends &= _bends(lines_hz, lines.response / model.response(lines_hz), errors)
    gaps_hz = np.diff(lines_hz)
    split = (np.append(bends, False) | np.append(False, bends)) & (gaps_hz > 2 * finest_hz)
    return [
        Slot("bend", low_hz + 0.25 * gap_hz, low_hz + 0.47 * gap_hz, low_hz + 0.75 * gap_hz, gap_hz / 2)
        for low_hz, gap_hz in zip(lines_hz[:-1][split], gaps_hz[split], strict=True)
    ]


def _bends(lines_hz: Floats, values: Complexes, errors: Floats) -> Bools:
    """For each inner line. Between its neighbours |G| is taken as a power of f, and the phase as that of a delay."""
    by_log, by_hz = ((x[1:-1] - x[:-2]) / (x[2:] - x[:-2]) for x in (np.log(lines_hz), lines_hz))
    to_middle, across = np.log(values[:, 1:-1] / values[:, :-2]), np.log(values[:, 2:] / values[:, :-2])
    # A long delay may turn the phase whole times between the neighbours.
    phases = [to_middle.imag - by_hz * (across.imag - math.tau * turns) for turns in range(3)]
    squares = (to_middle.real - by_log * across.real) ** 2 + np.min(
        np.angle(np.exp(1j * np.array(phases))) ** 2, axis=0
    )
    variances = errors[:, 1:-1] ** 2 + ((1 - by_log) * errors[:, :-2]) ** 2 + (by_log * errors[:, 2:]) ** 2
    return np.asarray(np.any(squares > MISFIT * variances, axis=0))


def _line_in(slot: Slot, band: Band, knowledge: Knowledge, chosen_hz: Floats) -> float:
    """A line that is there already if it will do, and otherwise one near the best place and clear of the others."""
    low_hz, high_hz = max(slot.low_hz, band.low_hz), min(slot.high_hz, band.high_hz)
    known_hz = np.append(knowledge.measured_hz, chosen_hz)
    known_hz = known_hz[(known_hz >= low_hz) & (known_hz <= high_hz)]
    energies = knowledge.energy_needed(known_hz)
    usable = (energies == 0) | (distances_hz(known_hz, knowledge.stray_tones_hz) > slot.spacing_hz / 3)
    if usable.any():
        return float(known_hz[np.where(usable, energies * ~np.isin(known_hz, chosen_hz), np.inf).argmin()])
    choices_hz = np.append(np.linspace(low_hz, high_hz, 13)[1:-1], slot.best_hz)
    to_play_hz = chosen_hz[knowledge.energy_needed(chosen_hz) > 0]
    room = np.minimum(distances_hz(choices_hz, to_play_hz) / slot.spacing_hz, 1)
    room += 2 * np.minimum(distances_hz(choices_hz, knowledge.stray_tones_hz) / slot.spacing_hz, 1)
    room += 0.3 * np.minimum(distances_hz(choices_hz, np.array(knowledge.allowance.mains_hz)) / slot.spacing_hz, 0.5)
    return float(choices_hz[np.argmax(room - 0.3 * np.abs(choices_hz - slot.best_hz) / (slot.high_hz - slot.low_hz))])


def unseen_lines(
    band: Band, knowledge: Knowledge, playing_hz: Floats, energies: Floats, resolution_hz: float
) -> Floats:
    """Places for lines that test the model and look for faint modes, the most telling first.

    They lie in the widest gaps and beside lines that stray from the model, clear of hum and of distortion products.
    """
    lines_hz = np.unique(np.concatenate([knowledge.measured_hz, playing_hz]))
    shares = np.array([0.5, 0.44, 0.56, 0.38, 0.62])
    choices_hz = lines_hz[:-1, None] + np.diff(lines_hz)[:, None] * shares
    loud_hz = playing_hz[np.argsort(-energies)[:_LOUDEST]]
    mixed_hz = [np.add.outer(order * loud_hz, sign * loud_hz).ravel() for order in (1, 2) for sign in (1, -1)]
    products_hz = np.abs(np.concatenate([2 * playing_hz, 3 * playing_hz, playing_hz / 2, playing_hz / 3, *mixed_hz]))
    clearance = np.minimum(distances_hz(choices_hz.ravel(), products_hz) / resolution_hz, 1)
    clearance = np.where(band.near_hum(choices_hz.ravel(), knowledge), -1, clearance).reshape(choices_hz.shape)
    worth = np.diff(np.log(lines_hz)) * (clearance.max(1, initial=-1) >= 0)
    if model := knowledge.model:
        strays = np.interp(lines_hz, model.lines.frequencies_hz, np.minimum(model.misfits(model.lines), MISFIT))
        worth *= 1 + (strays[1:] + strays[:-1]) / 4
    order = np.argsort(-worth)[: np.count_nonzero(worth)]
    return np.asarray(choices_hz[order, clearance[order].argmax(1)])
