"""How often the sound card's driver finds a fault in its stream, and how often it finds one that is not there.

    python -m benchmarks.dropouts [--seeds N]

Each stream has a random round trip, and crystals up to 100 ppm apart.
"""

import argparse

import numpy as np

from tests.soundcard import streams

FAULTS = {
    "none": {},
    "a cough": {"fault": streams.cough, "frames": 2400},
    "8 zeros": {"fault": streams.zeros, "frames": 8},
    "10 ms of zeros": {"fault": streams.zeros, "frames": 480},
    "1 ms of zeros in every 10": {"fault": streams.crackle, "frames": 48},
    "10 ms of silence": {"fault": streams.silence, "frames": 480},
    "slip of 1 frame": {"fault": streams.slip, "frames": 1},
    "slip of 1 ms": {"fault": streams.slip, "frames": -48},
    "slip of 21 ms": {"fault": streams.slip, "frames": 1024},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    seeds = range(parser.parse_args().seeds)
    print("| Path | Tones | Round trip, worst error |", " | ".join(FAULTS), "|")
    for path in (streams.wire, streams.room):
        for name, tones_hz in streams.TONES_HZ.items():
            found, worst_s = dict.fromkeys(FAULTS, 0), 0.0
            for seed in seeds:
                round_trip_s, at_s, error = np.random.default_rng(seed).uniform([0.02, 0, -1e-4], [1, 0.5, 1e-4])
                for kind, fault in FAULTS.items():
                    got = streams.receive(
                        tones_hz, path, seed=seed, round_trip_s=round_trip_s, at_s=at_s, clock_error=error, **fault
                    )
                    found[kind] += got.dropout is not None
                    worst_s = max(worst_s, abs((got.round_trip_s or 0) - round_trip_s) * (not fault))
            shares = " | ".join(f"{count / len(seeds):.0%}" for count in found.values())
            print(f"| {path.__name__} | {name} | {1e3 * worst_s:.2g} ms | {shares} |", flush=True)


if __name__ == "__main__":
    main()
