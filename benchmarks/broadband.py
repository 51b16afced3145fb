"""The default estimate on records without tones, against their truth and beside H1 and pyFRF.

python -m benchmarks.broadband [COUNT] [--kinds KIND...] [--first-seed N]
python -m benchmarks.broadband --long

Held    The share of 95% regions that hold the truth. Each record weighs the same.
Wrong   Lines more than 6 standard errors off in records without the warning `unreliable`; and all the lines.
H1      The rms relative error at our lines, over that of scipy's H1 with the window and segment length that hindsight
        would choose. The geometric mean over the records. Of several inputs it takes the first alone.
pyFRF   Likewise, over pyFRF's H1, if that is installed.

With --long: the time and memory of 1 and 10 million samples, against those of one H1.
The exit code is 1 if a target is missed.
"""

import argparse
import importlib.util
import sys
import time
import tracemalloc

import numpy as np
from scipy import signal

import daq_sampler as daq
from benchmarks.mixed_records import FAR_OFF, HELD_FOR_EACH_KIND, HELD_OVERALL, REGION_95
from tests.estimation.broadband_records import KINDS, RATE_HZ, Plant, broadband_record, mode, squared_distances
from tests.estimation.mechanisms import MECHANISMS

DIVISIONS = (1, 2, 4, 8, 16, 32)


def by_scipy(u, y):
    for window, length in ((window, len(y) // parts) for window in ("hann", "boxcar") for parts in DIVISIONS):
        f_hz, cross = signal.csd(u[:, 0], y, RATE_HZ, window, length)
        yield f_hz, cross / signal.welch(u[:, 0], RATE_HZ, window, length)[1]


def by_pyfrf(u, y):
    from pyFRF import FRF

    for window, length in ((window, len(y) // parts) for window in ("hann", "none") for parts in DIVISIONS):
        if len(y) // length >= u.shape[1]:
            sizes = {"fft_len": length, "nperseg": length, "noverlap": length // 2}
            found = FRF(int(RATE_HZ), u.T[None], y[None, None], resp_type="d", window=window, **sizes)
            yield found.get_f_axis(), found.get_H1()[0, 0]


def score(record, rivals):
    found = record.estimate()
    truth, known = record.truth(found.frequencies_hz), np.isfinite(found.response[0])
    distances = squared_distances(found, truth)

    def error(values):
        return np.sqrt(np.mean(np.abs(values / truth[0] - 1)[known] ** 2))

    with np.errstate(all="ignore"):
        best = [
            np.nanmin([error(np.interp(found.frequencies_hz, *each)) for each in rival(record.inputs, record.output)])
            for rival in rivals
        ]
    wrong = 0 if found.warns_of("unreliable") else np.sum(distances > FAR_OFF**2)
    return np.mean(distances < REGION_95), wrong, len(distances), *np.log(error(found.response[0]) / np.array(best))


def print_row(kind, scores):
    held, wrong, lines, *ratios = np.transpose(scores)
    errors = "".join(f"{np.exp(each.mean()):7.2f}" for each in ratios)
    print(f"{kind:16}{len(held):8}{held.mean():8.1%}{wrong.sum():7.0f}{lines.sum():9,.0f}{errors}", flush=True)
    return held.mean()


def long_records():
    plant, rng = Plant([mode(43, 0.01), mode(171, 0.004, -0.15)]), np.random.default_rng(0)
    for count in (10**6, 10**7):
        u = rng.normal(0, 1, count)
        t, y, costs = np.arange(count) / RATE_HZ, plant(u) + rng.normal(0, 0.01, count), []
        for work in (lambda: daq.estimate((t, u, y)), lambda: (signal.csd(u, y, nperseg=8192), signal.welch(u))):  # noqa: B023
            tracemalloc.start()
            began_s = time.process_time()
            work()
            costs.append((time.process_time() - began_s, tracemalloc.get_traced_memory()[1] / 1e6))
            tracemalloc.stop()
        (own_s, own_mb), (h1_s, h1_mb) = costs
        print(f"{count:,}: {own_s:.1f} s and {own_mb:.0f} MB, {own_s / h1_s:.0f} and {own_mb / h1_mb:.1f} times H1's")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("count", type=int, nargs="?", default=20, help="records of each kind")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS, metavar="KIND", help=", ".join(KINDS))
    parser.add_argument("--first-seed", type=int, default=0, help="for records that nothing was tuned on")
    parser.add_argument("--long", action="store_true")
    parser.add_argument("--without", choices=MECHANISMS, metavar="MECHANISM", help="turn this one off")
    options = parser.parse_args()
    if options.without:
        MECHANISMS[options.without].off().start()
    if options.long:
        return long_records()
    rivals = [by_scipy, by_pyfrf] if importlib.util.find_spec("pyFRF") else [by_scipy]
    seeds, scores, least = range(options.first_seed, options.first_seed + options.count), [], 1.0
    print(f"{'Kind':16}{'Records':>8}{'Held':>8}{'Wrong':>7}{'of':>9}{'H1':>7}{'pyFRF':>7}")
    for kind in options.kinds:
        scores += (own := [score(broadband_record(seed, kind), rivals) for seed in seeds])
        least = min(least, print_row(kind, own))
    return int(not HELD_OVERALL[0] <= print_row("all", scores) <= HELD_OVERALL[1] or least < HELD_FOR_EACH_KIND)


if __name__ == "__main__":
    sys.exit(main())
