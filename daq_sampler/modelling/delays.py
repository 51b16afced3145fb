"""Finding a delay. The cost has a local minimum wherever poles and zeros can stand in for part of it."""

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.modelling.basis import rising, with_conjugates
from daq_sampler.modelling.problem import Fit, Problem
from daq_sampler.modelling.rational import zeros_of
from daq_sampler.modelling.search import Search

_STEP_RAD = 0.5  # at the highest line
_MOST_TRIED = 4_000
_MOST_STEPS_OF_PHASE = 500
_MOST_RESTARTS = 5
_RELOCATIONS = 4


def group_delay(problem: Problem) -> float:
    """The delay that best explains the steps of phase from line to line. It needs no unwrapping."""
    gaps, turns = [], []
    for lines, rows in zip(problem.responses, problem.rows, strict=True):
        # Weak lines count for little.
        phasors = lines.values / np.sqrt(np.abs(lines.values) ** 2 + 4 * lines.variances)
        stride = 1 + len(phasors) * len(problem.rows) // _MOST_STEPS_OF_PHASE
        gaps.append(np.diff(problem.s[rows].imag[::stride]))
        turns.append(phasors[::stride][1:] * phasors[::stride][:-1].conj())
    gap, turn = np.concatenate(gaps), np.concatenate(turns)
    if not len(gap):
        return 0.0
    # Half a turn between typical neighbours is the most that the lines can show.
    delays = np.arange(0, np.pi / np.median(gap), _STEP_RAD / problem.highest)[:_MOST_TRIED]
    # Wide gaps say most of a delay, and in narrow ones the plant's own phase would outweigh it.
    return float(delays[np.argmax((np.exp(1j * np.outer(delays, gap)) @ turn).real)])


def best_with_delay(search: Search, start: Fit | None = None) -> Fit:
    """Searches again from each delay that the best fit so far suggests."""
    problem, score = search.problem, search.criterion.score
    no_poles = np.empty(0, np.complex128)
    tried = [start.delay if start else group_delay(problem)]
    best = search.best_from(start or search.start(no_poles, problem.integrators, tried[0]))
    for _ in range(_MOST_RESTARTS):
        tried.append(best.delay)
        untried = [
            delay
            for delay in _suggested(problem, best)
            if np.abs(np.subtract(tried, delay)).min() * problem.highest > _STEP_RAD
        ]
        if not untried:
            break
        tried.append(untried[0])
        # Vector fitting holds the delay while the poles settle to it.
        moved = problem.relocate(search.start(best.poles, best.degrees[0], untried[0]), _RELOCATIONS)
        best = min(best, search.best_from(moved), key=score)
    return best


def delay_grid(problem: Problem, poles: int, zeros: int) -> Floats:
    """Around the group delay, as far as a model of this order could turn the phase, and from 0."""
    reach = np.pi / 2 * min(poles + zeros + 2, 12)
    offsets = np.arange(-reach, reach, _STEP_RAD)
    turns = np.concatenate([offsets[offsets > 0], group_delay(problem) * problem.highest + offsets, [0]])
    return np.asarray(np.unique(np.round(turns[turns >= 0] / _STEP_RAD)) * _STEP_RAD / problem.highest)


def excess_phase_roots(fit: Fit) -> tuple[Complexes, Complexes]:
    """The first response's zeros, and the poles, that are in the right half-plane by more than light damping."""
    zeros, poles = (roots[roots.real > 0.05 * roots.imag] for roots in (zeros_of(fit, 0), rising(fit.poles)))
    return zeros, poles


def _suggested(problem: Problem, fit: Fit) -> list[float]:
    """The delays that would leave the model minimum-phase, or so but for its slowest root."""
    zeros, poles = excess_phase_roots(fit)

    def lag(roots: Complexes) -> float:
        """Of the all-pass with these zeros, from the slope of its phase over the band."""
        omega = np.linspace(0, problem.highest, 20)
        every = with_conjugates(roots)[:, None]
        phase = 2 * np.sum(np.arctan((omega - every.imag) / every.real), axis=0)
        return float(omega @ phase / (omega @ omega))

    changes = [lag(zeros) - lag(poles), lag(zeros[1:]) - lag(poles), lag(zeros) - lag(poles[1:])]
    # Roots at the top of the band, or beyond it, may be making up for an error of either sign.
    if np.any(np.abs(np.append(fit.poles, zeros_of(fit, 0))) > problem.highest):
        changes += [turn / problem.highest for turn in (3 * _STEP_RAD, -3 * _STEP_RAD)]
    return [max(fit.delay + change, 0.0) for change in changes]
