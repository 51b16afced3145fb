"""The default estimate on records that mix plants, samplings and faults, against their truth and against --plain.

python -m benchmarks.mixed_records [COUNT] [--kinds KIND...] [--seeds SEED...] [--jobs 2] [--plain]

Held      The share of 95% regions, e' inv(cov) e < 5.991, that hold the truth. Each record weighs the same, those
          that warn included. A line that is missing or has no error bar does not hold.
Wrong     Lines more than 6 standard errors off (e' inv(cov) e > 36), and lines at tones that were not played, in
          records without the warning `unreliable`; and the number of records that have such lines.
Error     A record's rms relative error over that of --plain, which is always given the tones and times in seconds.
          The ratios are pooled by their geometric mean, so that no record dominates. That could hide a few bad
          records among good ones, so the largest ratio stands beside it.

Records without tones have other lines and other rivals, and are scored by `benchmarks.broadband`.

The exit code is 1 if a target is missed. They are meant for 2,000 records: with far fewer, chance alone misses some.
"""

import argparse
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import daq_sampler as daq
from tests.estimation.mixed_records import KINDS, mixed_record

REGION_95 = 5.991
FAR_OFF = 6.0  # standard errors
HELD_OVERALL = (0.93, 0.97)
HELD_FOR_EACH_KIND = 0.85
MOST_ERROR_RATIO = 1.5


@dataclass
class Score:
    seed: int
    kind: str
    description: str
    exception: str = ""
    held: float = np.nan
    worst_distance: float = np.nan
    wrong_lines: int = 0
    codes: frozenset = frozenset()
    error_ratio: float = np.nan
    cpu_s: float = np.nan


def score(record, plain=False):
    """How the default estimate does on a record; or how --plain does, with the regions that it states."""
    result = Score(record.seed, record.kind, record.description)
    estimate_plainly = partial(
        daq.estimate, (record.times_s, *record.source[1:]), frequencies_hz=record.frequencies_hz, plain=True
    )
    try:
        baseline = estimate_plainly()
        began_s = time.process_time()
        found = estimate_plainly() if plain else daq.estimate(record.source, frequencies_hz=record.given_hz)
        result.cpu_s = time.process_time() - began_s
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        result.exception = f"{type(error).__name__} at {Path(place.filename).name}:{place.lineno}: {error}"[:200]
        return result
    errors, squared_distances, false_lines = _against_truth(found, record, plain)
    result.codes = frozenset(warning.code for warning in found.warnings)
    result.held = np.mean(squared_distances < REGION_95)
    result.worst_distance = np.sqrt(np.nan_to_num(squared_distances).max())
    if "unreliable" not in result.codes:
        result.wrong_lines = np.count_nonzero(squared_distances > FAR_OFF**2) + false_lines
    result.error_ratio = _rms(errors) / _rms(_against_truth(baseline, record, True)[0])
    return result


def _rms(relative_errors):
    """A missing line counts as 100% off."""
    return np.sqrt(np.mean(np.nan_to_num(relative_errors, nan=1.0) ** 2))


def _against_truth(found, record, plain):
    """Each true line's relative error and squared Mahalanobis distance, NaN if it is missing; and the false lines."""
    errors, squared_distances = np.full((2, *record.truth.shape), np.nan)
    lines = np.flatnonzero(found.frequencies_hz > 0)
    if not len(lines):
        return errors, squared_distances, 0
    cycles_apart = np.abs(record.frequencies_hz[:, None] - found.frequencies_hz[lines]) * np.ptp(record.times_s)
    nearest = cycles_apart.argmin(axis=1)
    is_found = (cycles_apart.min(axis=1) < 0.5) & (cycles_apart.argmin(axis=0)[nearest] == np.arange(len(nearest)))
    matched, truth = lines[nearest[is_found]], record.truth[:, is_found]
    error, covariance = found.response[:, matched] - truth, found.covariance[:, matched]
    (re_re, re_im), (_, im_im) = np.moveaxis(covariance, (2, 3), (0, 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        squared = im_im * error.real**2 - 2 * re_im * error.real * error.imag + re_re * error.imag**2
        squared /= re_re * im_im - re_im**2
    squared[(re_re * im_im <= re_im**2) & (error != 0)] = np.inf  # a region with no area
    errors[:, is_found] = np.abs(error / truth)
    squared_distances[:, is_found] = squared * (REGION_95 / found.region_scale()[:, matched] if plain else 1)
    return errors, squared_distances, (len(lines) - len(matched)) * len(truth)


@dataclass
class Summary:
    records: int
    exceptions: int
    held: float
    wrong_lines: int
    wrong_records: int
    unreliable: float
    warned: float
    error_ratio: float
    worst_error_ratio: float
    cpu_s: float
    worst_cpu_s: float

    @classmethod
    def of(cls, scores):
        done = [score for score in scores if not score.exception] or scores
        ratios, cpu_s = [score.error_ratio for score in done], [score.cpu_s for score in done]
        return cls(
            records=len(scores),
            exceptions=sum(bool(score.exception) for score in scores),
            held=np.mean([score.held for score in done]),
            wrong_lines=sum(score.wrong_lines for score in done),
            wrong_records=sum(score.wrong_lines > 0 for score in done),
            unreliable=np.mean(["unreliable" in score.codes for score in done]),
            warned=np.mean([bool(score.codes) for score in done]),
            error_ratio=np.exp(np.mean(np.log(ratios))),
            worst_error_ratio=np.max(ratios),
            cpu_s=np.mean(cpu_s),
            worst_cpu_s=np.max(cpu_s),
        )


def by_kind(scores):
    groups = {kind: [score for score in scores if score.kind == kind] for kind in KINDS}
    return {kind: Summary.of(group) for kind, group in groups.items() if group}


def missed_targets(scores):
    overall, missed = Summary.of(scores), []
    if overall.exceptions:
        missed.append(f"{overall.exceptions} exceptions")
    if overall.wrong_lines:
        missed.append(f"{overall.wrong_lines} wrong lines in {overall.wrong_records} records without `unreliable`")
    if not HELD_OVERALL[0] <= overall.held <= HELD_OVERALL[1]:
        missed.append(f"{overall.held:.1%} of all regions hold")
    for kind, summary in by_kind(scores).items():
        if summary.held < HELD_FOR_EACH_KIND:
            missed.append(f"{kind}: {summary.held:.1%} of the regions hold")
        if summary.error_ratio > MOST_ERROR_RATIO:
            missed.append(f"{kind}: {summary.error_ratio:.2f} times the error of --plain")
    return missed


def print_table(scores):
    print(
        f"{'Kind':24}{'Records':>8}{'Raised':>7}{'Held':>8}{'Wrong':>7}{'in':>4}{'Unreliable':>11}{'Warned':>7}"
        f"{'Error':>7}{'most':>8}{'CPU s':>7}{'most':>7}"
    )
    for kind, row in (by_kind(scores) | {"all": Summary.of(scores)}).items():
        print(
            f"{kind:24}{row.records:8}{row.exceptions:7}{row.held:8.1%}{row.wrong_lines:7}{row.wrong_records:4}"
            f"{row.unreliable:11.0%}{row.warned:7.0%}{row.error_ratio:7.2f}{row.worst_error_ratio:8.1f}"
            f"{row.cpu_s:7.2f}{row.worst_cpu_s:7.1f}"
        )


def print_worst(scores, most):
    done = [score for score in scores if not score.exception]
    lists = {
        "Exceptions": [score for score in scores if score.exception],
        "Wrong lines": sorted((s for s in done if s.wrong_lines), key=lambda s: -s.worst_distance),
        "Fewest regions held": sorted(done, key=lambda s: s.held),
        "Most error against --plain": sorted(done, key=lambda s: -s.error_ratio),
        "Slowest": sorted(done, key=lambda s: -s.cpu_s),
    }
    for title, worst in lists.items():
        if worst and most:
            print(f"\n{title}")
        for s in worst[:most]:
            outcome = s.exception or (
                f"{s.held:.0%} held, up to {s.worst_distance:.1f} standard errors off, {s.error_ratio:.2f} of plain's "
                f"error, {s.cpu_s:.1f} s, warns of {', '.join(sorted(s.codes)) or 'nothing'}"
            )
            print(f"  --kinds {s.kind} --seeds {s.seed}: {s.description}\n      {outcome}")


def _score_seed(seed, kinds, plain):
    return score(mixed_record(seed, kinds[seed % len(kinds)]), plain)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("count", type=int, nargs="?", default=2000, help="records in all; the kinds take turns")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS, metavar="KIND", help=", ".join(KINDS))
    parser.add_argument("--seeds", nargs="+", type=int, help="these seeds, in place of a count")
    parser.add_argument("--first-seed", type=int, default=0, help="for records that nothing was tuned on")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--plain", action="store_true", help="score --plain itself, by its region_scale()")
    parser.add_argument("--worst", type=int, default=5, help="records to list for each kind of failure")
    options = parser.parse_args()
    seeds = options.seeds or range(options.first_seed, options.first_seed + options.count)
    work = partial(_score_seed, kinds=options.kinds, plain=options.plain)
    if options.jobs > 1:
        with ProcessPoolExecutor(options.jobs) as pool:
            scores = list(pool.map(work, seeds))
    else:
        scores = [work(seed) for seed in seeds]
    print_table(scores)
    print_worst(scores, options.worst)
    missed = missed_targets(scores)
    print("\nMissed:\n  " + "\n  ".join(missed) if missed else "\nEvery target is met.")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
