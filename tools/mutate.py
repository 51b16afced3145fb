"""Change the guards, the run file and the planner's limits one small step at a time, and show what no test notices.

    python tools/mutate.py FOLDER [PATTERN ...]

It needs mutmut 3.10 or later, which needs Linux or macOS. The work is done in FOLDER, and takes some
ten minutes. A pattern such as "*backlog*" picks mutants by name.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = ["configs", "daq_sampler", "drivers/daq_drivers", "simulator/daq_simulator", "tests"]
# Only the tests that use no simulated plant, since they run once for every mutant.
CONFIG = """
[mutmut]
source_paths = daq_sampler
also_copy =
    configs
    daq_drivers
    daq_simulator
only_mutate =
    daq_sampler/acquisition/abort_levels.py
    daq_sampler/acquisition/backlog.py
    daq_sampler/acquisition/calls.py
    daq_sampler/acquisition/early_instants.py
    daq_sampler/acquisition/input_range.py
    daq_sampler/acquisition/safety.py
    daq_sampler/acquisition/scheduler.py
    daq_sampler/estimation/rounds/levels.py
    daq_sampler/excitation/peak_bounds.py
    daq_sampler/jobs/devices.py
    daq_sampler/jobs/open_rig.py
    daq_sampler/jobs/rig/allowance.py
    daq_sampler/jobs/rig/drives.py
    daq_sampler/jobs/rig/rounds.py
    daq_sampler/planning/loudness.py
    daq_sampler/runfile/*
pytest_add_cli_args_test_selection =
    tests/acquisition/test_abort_levels.py
    tests/acquisition/test_allowance.py
    tests/acquisition/test_early_instants.py
    tests/acquisition/test_open_rig.py
    tests/acquisition/test_safety.py
    tests/acquisition/test_scheduler.py
    tests/planning/test_between_rounds.py
    tests/planning/test_loudness.py
    tests/runfile/test_damage.py
    tests/runfile/test_run_file.py
disable_mutation_types =
    string.lower
    string.upper
timeout_multiplier = 4
use_git_change_detection = false
"""
EVERYTHING = [
    "*.acquisition.*",
    "*.excitation.*",
    "*open_rig*",
    "*rig.allowance*",
    "*RoundPlayer*",
    "*with_own_noise*",
    "*Rig*early_ticks*",
    "*Rig*connect_*",
    "*.planning.*",
    "*.rounds.levels.*",
    "*.runfile.*",
    "*Rig*_prepare_*",
    "*Rig*scheduler_*",
    "*_abort_levels_*",
]


def main(folder, patterns):
    for package in PACKAGES:
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / package, folder / Path(package).name, ignore=ignored, dirs_exist_ok=True)
    shutil.copy(ROOT / "pyproject.toml", folder)
    (folder / "setup.cfg").write_text(CONFIG)

    # A test that fails may leave a file open, and the warning about that would hide the failure.
    os.environ["PYTEST_ADDOPTS"] = "-p no:unraisableexception"

    def mutmut(*arguments, **options):
        return subprocess.run([sys.executable, "-m", "mutmut", *arguments], cwd=folder, check=True, **options)

    mutmut("run", "--max-children", "1", *(patterns or EVERYTHING))
    for line in mutmut("results", capture_output=True, text=True).stdout.splitlines():
        if line.endswith(": survived"):
            mutmut("show", line.split(":")[0].strip())


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
