"""Timing a whole process. Peak memory is known on Linux only."""

import subprocess
import sys
import time

# The process reports its own peak: the one that its parent is told includes the parent's size at the fork.
_REPORT_PEAK = """
import atexit, pathlib, re, sys
status = pathlib.Path("/proc/self/status")
peak_kb = lambda: re.search(r"VmHWM:\\s*(\\d+)", status.read_text())[1] if status.exists() else "nan"
atexit.register(lambda: print(peak_kb(), file=sys.stderr))
"""


def run_python(code, *args):
    """Standard output, wall-clock seconds and peak megabytes."""
    began_s = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", _REPORT_PEAK + code, *map(str, args)], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout, time.perf_counter() - began_s, float(done.stderr.split()[-1]) / 1024


def run_command(*args):
    return run_python("from daq_sampler.cli.main import main; main()", *args)
