"""Change the guards, the run file and the planner's limits one small step at a time, and show what no test notices.

    python tools/mutate.py FOLDER [PATTERN ...]

It needs mutmut 3.10 or later, which needs Linux or macOS. The work is done in FOLDER, and takes about half an hour.
A pattern is a module and its mutants, such as "planning.loudness.*headroom*".
"""

import ast
import fnmatch
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = ["configs", "daq_sampler", "drivers/daq_drivers", "simulator/daq_simulator", "tests"]
# The functions to mutate in each module. The rest of the planner decides only how well the time is spent.
TARGETS = {
    "acquisition.abort_levels": "*",
    "acquisition.backlog": "*",
    "acquisition.calls": "*",
    "acquisition.early_instants": "*",
    "acquisition.input_range": "*",
    "acquisition.safety": "*",
    "acquisition.scheduler": "*",
    "estimation.rounds.levels": "*",
    "excitation.peak_bounds": "*",
    "jobs.devices": "early_ticks connect _prepare _prepare_driver scheduler _abort_levels",
    "jobs.open_rig": "*",
    "jobs.rig.allowance": "*",
    "jobs.rig.capture": "*",
    "jobs.rig.drives": "*",
    "jobs.rig.rounds": "*",
    "planning.composing": "room_s least_amplitude_v played_s waveform ramp_s ceiling probe_window_s probe measuring "
    "window_for_s most_tones _finished thinned",
    "planning.endings": "*",
    "planning.loudness": "*",
    "planning.planner": "next _ordinary _checked _in_series _is_series_done _given_up_as_silent _probe "
    "_is_lost _load_of",
    "planning.series": "next _least_level_v _window_for_s _samples _ceiling _draws _drawn _loudest_below _probes_rise "
    "_at_level",
    "runfile.*": "*",
}
# Only quick tests, since they run once for every mutant.
TESTS = """
    tests/acquisition/test_abort_levels.py
    tests/acquisition/test_allowance.py
    tests/acquisition/test_capture.py
    tests/acquisition/test_drives.py
    tests/acquisition/test_early_instants.py
    tests/acquisition/test_open_rig.py
    tests/acquisition/test_safety.py
    tests/acquisition/test_scheduler.py
    tests/planning/test_between_rounds.py
    tests/planning/test_level_test.py
    tests/planning/test_loudness.py
    tests/planning/test_round_limits.py
    tests/planning/test_series_limits.py
    tests/planning/test_stopping.py
    tests/runfile/test_damage.py
    tests/runfile/test_run_file.py
"""
CONFIG = """
[mutmut]
source_paths = daq_sampler
also_copy =
    configs
    daq_drivers
    daq_simulator
only_mutate =
    {files}
pytest_add_cli_args_test_selection = {tests}
# Lines of those functions that only share out the signal and the time. The limits are applied after them.
do_not_mutate_patterns =
    finest|useful|is_quick|wish = max|heard = .needs|low_crest_phases|seed = len|end_s = window_s
    _NOTCH_SAMPLES|_THINKING_S|_planned_only_a_test|_MOST_FAILED_TESTS
disable_mutation_types =
    string.lower
    string.upper
timeout_multiplier = 4
use_git_change_detection = false
"""


def undecorated(source):
    """mutmut skips a decorated function, so the decorator is applied in a statement after it."""
    lines = source.splitlines(keepends=True)
    functions = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.FunctionDef)]
    for function in (each for each in functions if len(each.decorator_list) == 1):
        (decorator,), name = function.decorator_list, function.name
        if (applied := ast.unparse(decorator)) in ("property", "cached_property", "contextmanager"):
            lines[decorator.lineno - 1] = ""
            lines[function.end_lineno - 1] += f"{' ' * function.col_offset}{name} = {applied}({name})\n"
    return "".join(lines)


def main(folder, patterns):
    for package in PACKAGES:
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / package, folder / Path(package).name, ignore=ignored, dirs_exist_ok=True)
    shutil.copy(ROOT / "pyproject.toml", folder)
    files = sorted({f"daq_sampler/{each.rpartition('.')[0].replace('.', '/')}.py" for each in patterns})
    (folder / "setup.cfg").write_text(CONFIG.format(files="\n    ".join(files), tests=TESTS))
    for path in (path for each in files for path in folder.glob(each)):
        path.write_text(undecorated(path.read_text("utf-8")), "utf-8")

    # A test that fails may leave a file open, and the warning about that would hide the failure.
    os.environ["PYTEST_ADDOPTS"] = "-p no:unraisableexception -p no:cacheprovider -p pytest_timeout"
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"  # looking for them takes longer than most mutants do

    def mutmut(*arguments, **options):
        return subprocess.run([sys.executable, "-m", "mutmut", *arguments], cwd=folder, check=True, **options)

    patterns = [f"daq_sampler.{each}" for each in patterns]
    mutmut("run", "--max-children", "1", *patterns)
    listing = mutmut("results", "--all", "true", capture_output=True, encoding="utf-8").stdout
    results = dict(line.strip().split(": ") for line in listing.splitlines())
    for pattern in patterns:
        if not (names := fnmatch.filter(results, pattern)):
            print(f"No mutant matches {pattern}. Has the function been renamed?")
        for name in (name for name in names if results[name] in ("survived", "no tests")):
            mutmut("show", name)


def every_pattern():
    """mutmut calls the mutants of a function x_name__mutmut_1, and those of a method xǁClassǁname__mutmut_1."""
    return [f"{module}.*[_ǁ]{name}__mutmut_*" for module, names in TARGETS.items() for name in names.split()]


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or every_pattern())
