"""The search over orders: add poles where the fit misses most, then drop and trade poles and zeros."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from daq_sampler.arrays import Complexes
from daq_sampler.modelling.basis import degree, mirrored, rising
from daq_sampler.modelling.criterion import Criterion
from daq_sampler.modelling.problem import Fit, Problem
from daq_sampler.modelling.proposals import propose
from daq_sampler.thresholds import POOR_FIT_RATE

_PATIENCE = 4
_ROUGH = 0.2  # a model that misses the lines by this share has not found the plant yet
_RELOCATIONS = 3
# Changes of (poles, zeros), the simplifying ones first.
_MOVES = ((-2, -2), (-1, -1), (0, -1), (-1, 0), (1, -1), (0, -2), (-2, 0), (1, 0), (0, 1), (2, -2), (-1, 1))


class Search:
    """All responses have numerators of one degree here, until `trimmed`."""

    def __init__(self, problem: Problem, most_poles: int, inflation: float = 1.0) -> None:
        self.problem, self.criterion, self.most_poles = problem, Criterion(problem, inflation), most_poles
        self.passed: list[Fit] = []
        """The fits on the way up."""
        self._signal = sum(float(np.sum(lines.whitener(lines.values) ** 2)) for lines in problem.responses)

    def of(self, problem: Problem) -> "Search":
        return Search(problem, self.most_poles, self.criterion.inflation)

    def start(self, poles: Complexes, zeros: int, delay: float) -> Fit:
        return self.problem.solve(poles, (zeros,) * len(self.problem.responses), delay)

    def refined(self, fit: Fit, goal: float = math.inf) -> Fit:
        return self.problem.polish(self.problem.relocate(fit, _RELOCATIONS), goal=goal)

    def best_from(self, fit: Fit) -> Fit:
        """The fit of the lowest score that the search reaches."""
        fit = self._simplified(self._grown(self.problem.polish(fit)))
        while self._fits_poorly(fit) and (grown := self._grown(fit)) is not fit:
            fit = self._simplified(grown)
        return fit

    def extended(self, fit: Fit) -> Fit:
        """With any more poles that pay at once. It is far less work than `best_from`."""
        return self._grown(fit, patient=False)

    def at_order(self, fit: Fit, poles: int, zeros: int) -> Fit:
        """`fit` brought to this order, by adding the poles that help most or dropping those that help least."""
        while (missing := poles - degree(fit.poles)) != 0:
            change = max(-2, min(2, missing))
            order = min(max(fit.degrees[0] + change, zeros), max(poles + self.problem.integrators, zeros))
            starts = self._additions(fit, change, order) if change > 0 else self._removals(fit, -change, order)
            fit = min((self.refined(start) for start in starts[:2]), key=_cost)
        return self.refined(self.start(fit.poles, zeros, fit.delay))

    def trimmed(self, fit: Fit) -> Fit:
        """With each response's numerator as low in degree as its own lines allow."""
        for k in range(len(fit.degrees) if len(fit.degrees) > 1 else 0):
            while fit.degrees[k]:
                degrees = tuple(order - (j == k) for j, order in enumerate(fit.degrees))
                goal = fit.cost + self.criterion.parameter_price * max(1.0, fit.cost / self.problem.count)
                trial = self.problem.polish(self.problem.solve(fit.poles, degrees, fit.delay, fit), goal=goal)
                if trial.cost > goal:
                    break
                fit = trial
        return fit

    def stabilised(self, fit: Fit) -> Fit:
        """Of fits that are as good, the stable one is meant: a delay and a mirrored pole can look alike."""
        if not np.any(fit.poles.real > 0):
            return fit
        trial = self.problem.polish(self.problem.solve(mirrored(fit.poles), fit.degrees, fit.delay), goal=fit.cost)
        as_good = trial.cost <= fit.cost + max(1.0, fit.cost / self.problem.count)
        return trial if as_good and np.all(trial.poles.real < 0) else fit

    def _fits_poorly(self, fit: Fit) -> bool:
        return not self.criterion.p_value(fit) >= POOR_FIT_RATE and fit.cost > self.problem.count

    def _patience(self, best: Fit) -> float:
        """How many additions in a row may fail to pay. Deep notches hold a model near 0 until it has every mode."""
        if not self._fits_poorly(best):
            return 1
        return math.inf if best.cost - self.problem.count > _ROUGH**2 * self._signal else _PATIENCE

    def _allows(self, poles: int, zeros: int) -> bool:
        total = poles + self.problem.integrators
        within = poles >= 0 and zeros >= 0 and max(total, zeros) <= self.most_poles
        return within and self.criterion.allows(poles, zeros)

    def _grown(self, fit: Fit, *, patient: bool = True) -> Fit:
        best, failures = fit, 0
        while failures < (self._patience(best) if patient else 1) and math.isfinite(fit.cost):
            self.passed.append(replace(fit, numerators=tuple(each.stripped() for each in fit.numerators)))
            poles, zeros = degree(fit.poles), fit.degrees[0]
            if self._fits_poorly(fit) and self._allows(poles + 2, poles + self.problem.integrators + 2):
                zeros = max(zeros, poles + self.problem.integrators)  # so that no missing zero holds it back
            candidates, gains = propose(self.problem, fit)
            trials: list[Fit] = []
            for added in (2, 1):
                of_kind = (candidates.imag > 0) == (added == 2)
                if self._allows(poles + added, zeros + added) and not (trials and self._fits_poorly(trials[0])):
                    new = candidates[of_kind][np.argmax(gains[of_kind])]
                    goal = self.criterion.cost_to_beat(self.criterion.score(best), poles + added, zeros + added)
                    start = self.start(np.append(fit.poles, new), zeros + added, fit.delay)
                    trials.append(self.refined(start, min(goal, self.problem.count)))
            if not trials:
                break
            fit = min(trials, key=self.criterion.score)
            best, failures = (
                (fit, 0) if self.criterion.score(fit) < self.criterion.score(best) else (best, failures + 1)
            )
        return best

    def _simplified(self, fit: Fit) -> Fit:
        """Makes each move for as long as it lowers the score, until none does."""
        failures = 0
        for more_poles, more_zeros in itertools.cycle(_MOVES):
            if failures == len(_MOVES):
                break
            failures += 1
            while better := self._better(fit, degree(fit.poles) + more_poles, fit.degrees[0] + more_zeros):
                fit, failures = better, 1
        return fit

    def _better(self, fit: Fit, poles: int, zeros: int) -> Fit | None:
        if not self._allows(poles, zeros):
            return None
        # By a margin, so that fits that are alike do not take turns.
        goal = self.criterion.cost_to_beat(self.criterion.score(fit) - 0.1, poles, zeros)
        if goal <= 0:
            return None
        added = poles - degree(fit.poles)
        if added < 0:
            start = self._removals(fit, -added, zeros)[0]
        else:
            start = self.start(np.append(fit.poles, self._far_poles(added)), zeros, fit.delay)
        trial = self.refined(start, goal)
        return trial if trial.cost < goal else None

    def _far_poles(self, count: int) -> Complexes:
        return self.problem.highest * np.array([[], [-5], [-2 + 2j]][count], np.complex128)

    def _additions(self, fit: Fit, count: int, zeros: int) -> list[Fit]:
        candidates, gains = propose(self.problem, fit)
        of_kind = (candidates.imag > 0) == (count == 2)
        options = candidates[of_kind][np.argmax(gains[of_kind])], self._far_poles(count)
        return [self.start(np.append(fit.poles, new), zeros, fit.delay) for new in options]

    def _removals(self, fit: Fit, count: int, zeros: int) -> list[Fit]:
        """Starts with `count` fewer poles, the best first."""
        starts = []
        for poles in _fewer(rising(fit.poles), count):
            starts.append(self.start(poles, zeros, fit.delay))
            if self.problem.has_delay:
                # The poles may have stood in for some of the delay: with mirrored zeros, for twice their lag.
                lag = _lag(fit.poles) - _lag(poles)
                starts.append(self.start(poles, zeros, fit.delay + lag * (1 + (zeros < fit.degrees[0]))))
        return sorted(starts, key=_cost)


def _cost(fit: Fit) -> float:
    return fit.cost


def _lag(poles: Complexes) -> float:
    """Their group delay at low frequencies."""
    return float(np.sum((1 + (poles.imag > 0)) * (-1 / poles).real))


def _fewer(poles: Complexes, count: int) -> Iterator[Complexes]:
    """The ways to lose 1 or 2 from the degree."""
    real = np.flatnonzero(poles.imag == 0)
    pairs = np.flatnonzero(poles.imag > 0)
    if count == 2:
        yield from (np.delete(poles, k) for k in pairs)
        # Neighbours, and the two outermost.
        yield from (np.delete(poles, [real[k - 1], real[k]]) for k in range(len(real) <= 2, len(real)))
        return
    yield from (np.delete(poles, k) for k in real)
    # The most damped pairs, and the outermost, may be standing in for one real pole.
    likely = {*pairs[np.argsort(poles[pairs].imag / np.abs(poles[pairs]))[:2]], *pairs[:1], *pairs[-1:]}
    yield from (np.append(np.delete(poles, k), -abs(poles[k])) for k in sorted(likely))
