"""What each mechanism of the estimator is worth: the mixed records on which it acts, with it and without.

python -m benchmarks.ablation [COUNT] [--most 60] [--only WORD...] [--jobs 2]
python -m benchmarks.ablation --tests

Each cell is "with > without", on the same records. The columns are those of `benchmarks.mixed_records`; "Warnings"
counts their codes. On other records a mechanism changes nothing. Those for broadband inputs act on none of these:
give `benchmarks.broadband` --without NAME.

With --tests, each one's test is run without it, and must fail.
"""

import argparse
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from benchmarks.mixed_records import Summary, score
from tests.estimation.mechanisms import MECHANISMS
from tests.estimation.mixed_records import mixed_record


def watched_score(seed, names):
    acted = set()
    with ExitStack() as stack:
        for name in names:
            stack.enter_context(MECHANISMS[name].watched(partial(acted.add, name)))
        return score(mixed_record(seed)), acted


def score_without(seed, name):
    with MECHANISMS[name].off():
        return score(mixed_record(seed))


def print_row(name, acts_on, pair):
    def cell(value, form):
        return "{} > {}".format(*(format(value(Summary.of(scores), scores), form) for scores in pair))

    cells = (
        cell(lambda row, _: row.held, ".1%"),
        cell(lambda row, _: row.wrong_records + row.exceptions, "d"),
        cell(lambda row, _: row.error_ratio, ".2f"),
        cell(lambda row, _: row.unreliable, ".0%"),
        cell(lambda _, scores: sum(len(each.codes) for each in scores), "d"),
    )
    print(f"| {name} | {acts_on} | {len(pair[0])} | {' | '.join(cells)} |", flush=True)


def ablate(seeds, names, most, jobs):
    with ProcessPoolExecutor(jobs) as pool:
        watched = list(pool.map(partial(watched_score, names=names), seeds))
        print("| Mechanism | Acts on | Tried | Held | Wrong | Error | Unreliable | Warnings |\n" + "|---" * 8 + "|")
        for name in names:
            if not (scores := [each for each, acted in watched if name in acted]):
                print(f"| {name} | 0 | | | | | | |")
                continue
            without = list(pool.map(partial(score_without, name=name), [each.seed for each in scores[:most]]))
            print_row(name, len(scores), (scores[:most], without))


def passing_without(names):
    """Those whose tests do not notice."""
    for name in names:
        test = MECHANISMS[name].test
        (path,) = (
            each for each in Path("tests/estimation").rglob("test_*.py") if f"def {test}" in each.read_text("utf-8")
        )
        command = [sys.executable, "-m", "pytest", "-qx", "--without", name, str(path), "-k", test]
        if subprocess.run(command, capture_output=True).returncode != 1:
            yield name


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("count", type=int, nargs="?", default=1080, help="records in all")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--most", type=int, default=60, help="records to try without each mechanism")
    parser.add_argument("--only", nargs="+", default=[""], help="the mechanisms with one of these words")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--tests", action="store_true", help="check that each one's test fails without it")
    options = parser.parse_args()
    names = [name for name in MECHANISMS if any(word in name for word in options.only)]
    if not options.tests:
        ablate(range(options.first_seed, options.first_seed + options.count), names, options.most, options.jobs)
    elif unnoticed := [*passing_without(names)]:
        sys.exit(f"No test fails without: {', '.join(unnoticed)}")
    else:
        print(f"Each of the {len(names)} tests fails without its mechanism.")


if __name__ == "__main__":
    main()
