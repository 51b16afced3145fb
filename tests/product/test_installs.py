"""What a stranger installs: the wheel and a git URL, each with and without extras, used outside the checkout."""

import json
import os
import subprocess
import sys
import venv
from importlib import metadata

import pytest
from packaging.requirements import Requirement

from daq_sampler.config.examples import example_paths
from tests.product.test_pins import applies
from tools.pins import ROOT, pip_environment

INIT_EACH = """
import sys
from daq_sampler.cli.app import build_app
for name in sys.argv[1:]:
    build_app()(["init", name], standalone_mode=False)
"""


def call(*command, cwd):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"} | pip_environment()
    done = subprocess.run([str(part) for part in command], cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def use_the_core(scripts, folder):
    """Each kind of file that the package holds. Returns a run."""
    program = scripts / "daq-sampler"
    demo = json.loads(call(program, "demo", "--view", "text", "--speed", "100", "--json", cwd=folder).stdout)
    assert (demo["samples"], demo["complete"]) == (50, True)
    call(scripts / "python", "-c", INIT_EACH, *example_paths(), cwd=folder)
    for path in example_paths().values():
        assert (folder / path.name).read_text(encoding="utf-8") == path.read_text(encoding="utf-8")
    call(program, "check", "visa-bench.toml", "--emulate", cwd=folder)
    call(program, "design", "arduino-uno.toml", "--method", "random", "-o", "schedule.json", cwd=folder)
    call(program, "export", "schedule.json", "--format", "sketch", "-o", "sketch", cwd=folder)
    if os.environ.get("CI"):
        call("make", cwd=folder / "sketch")
    return folder / demo["path"]


def use_the_extras(program, run, folder, has_extras):
    for command in (["export", run, "-o", "run.h5"], ["view", run, "--screenshot", "run.png"]):
        done = subprocess.run([program, *command], cwd=folder, capture_output=True, text=True)
        assert (folder / command[-1]).exists() if has_extras else "pip install" in done.stderr, done.stderr


def lend_dependencies(extras, environment):
    """Links to this environment's copies of just what the package declares. That saves unpacking and compiling them."""
    site = next(environment.glob("lib/*/site-packages"))
    found = [Requirement(f"daq-sampler{extras}")]
    for need in found:
        installed = metadata.distribution(need.name)
        further = map(Requirement, installed.requires or [])
        found += [each for each in further if applies(each, {}, need.extras) and each not in found]
        for top in {path.parts[0] for path in installed.files} - {"..", "__pycache__"}:
            if need.name != "daq-sampler" and not (site / top).exists():
                (site / top).symlink_to(installed.locate_file(top))


@pytest.mark.timeout(900)
def test_every_way_to_install(request, tmp_path):
    if not request.config.getoption("--installs"):
        pytest.skip("needs --installs")
    call(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT, cwd=tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    venv.create(tmp_path / "venv", symlinks=os.name != "nt")
    scripts = tmp_path / "venv" / ("Scripts" if os.name == "nt" else "bin")
    pip, program = [sys.executable, "-m", "pip", "--python", tmp_path / "venv", "--quiet"], scripts / "daq-sampler"
    for extras in ("", "[all]"):
        if os.name != "nt":  # there, links need privileges
            lend_dependencies(extras, tmp_path / "venv")
        for name, source in (
            ("wheel", wheel.as_uri()),
            ("git", ROOT.as_uri().replace("file://", "git+file://localhost")),
        ):
            (folder := tmp_path / f"{name}{bool(extras)}").mkdir()
            call(*pip, "uninstall", "--yes", "daq-sampler", cwd=tmp_path)
            call(*pip, "install", "--no-compile", f"daq-sampler{extras} @ {source}", cwd=tmp_path)
            if not extras:  # they add other packages, and change nothing of this one
                run = use_the_core(scripts, folder)
            use_the_extras(program, run, folder, bool(extras))
            if name == "wheel" and not extras:  # the files that these need are the same in all four
                call(program, "report", run, cwd=folder)
                if os.environ.get("CI"):
                    call(program, "check", "arduino-uno.toml", "--emulate", cwd=folder)
