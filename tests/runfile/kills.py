"""Kill runs at random moments, and check that nothing acknowledged is lost.

python -m tests.runfile.kills 200
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from daq_sampler import estimate, open_run, run
from daq_sampler.runfile.writer import RunWriter
from tests.support import quick_config, quick_response

# Simulated time runs flat out, so that many kills land inside a commit.
CONFIG = quick_config(sampling={"window_s": 100.0, "samples": 400_000})


def run_and_acknowledge(path):
    from daq_simulator import driver

    driver._MOST_ROWS, add_block = 100, RunWriter.add_block

    def acknowledged(writer, block):
        add_block(writer, block)
        print(len(block), flush=True)

    RunWriter.add_block = acknowledged
    run(CONFIG, path=path, confirm=lambda _: print("armed", flush=True) or True)


def kill_once(folder, delay_s):
    """Returns the samples acknowledged, the samples found, and whether the kill came inside a commit."""
    path = Path(folder) / "run.sqlite"
    command = [sys.executable, "-m", "tests.runfile.kills", "--child", path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=Path(__file__).parents[2]) as child:
        assert "armed\n" in iter(child.stdout.readline, "")
        time.sleep(delay_s)
        child.kill()
        acknowledged = sum(int(line) for line in child.stdout)
    in_commit = path.with_name("run.sqlite-journal").exists()
    if not path.exists():
        assert acknowledged == 0
        return 0, 0, in_commit
    stored = open_run(path)
    assert stored.count >= acknowledged
    assert not stored.complete
    np.testing.assert_array_equal(stored.samples().times_s[:, 0], stored.schedule.instants_s[: stored.count])
    result = estimate(path, plain=True)
    if stored.count >= 2000:
        np.testing.assert_allclose(result.response[0], quick_response([3.1, 7.7, 13.3]), rtol=1e-6)
    return acknowledged, stored.count, in_commit


def main(kills):
    results = []
    for delay_s in np.random.default_rng(0).uniform(0, 0.6, kills):
        with tempfile.TemporaryDirectory() as folder:
            results.append(kill_once(folder, delay_s))
    acknowledged, found, in_commit = np.sum(results, axis=0)
    print(f"{kills} kills, {in_commit} of them inside a commit: {acknowledged:,} samples acknowledged, {found:,} found")


if __name__ == "__main__":
    run_and_acknowledge(sys.argv[2]) if sys.argv[1] == "--child" else main(int(sys.argv[1]))
