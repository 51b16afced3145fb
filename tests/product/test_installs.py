"""What a stranger installs: the bare wheel, and a git URL with all extras. They hold the same files."""

import json
import os
import subprocess
import sys
import venv
from importlib import metadata

import pytest

from daq_sampler.config.examples import example_paths
from tests.product.test_pins import all_needs, needs_of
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
        call(program, "check", "arduino-uno.toml", "--emulate", cwd=folder)
    call(program, "report", demo["path"], cwd=folder)
    return folder / demo["path"]


def use_the_extras(program, run, folder, has_extras):
    for command in (["export", run, "-o", "run.h5"], ["view", run, "--screenshot", "run.png"]):
        done = subprocess.run([program, *command], cwd=folder, capture_output=True, text=True)
        assert (folder / command[-1]).exists() if has_extras else "pip install" in done.stderr, done.stderr


def lend_dependencies(extras, site):
    """Links to this environment's copies of just what the package declares. That saves unpacking and compiling them."""
    for need in all_needs([f"daq-sampler{extras}"], {}, lambda need: needs_of(need.name, metadata.version(need.name))):
        installed = metadata.distribution(need.name)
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
    site = next((tmp_path / "venv").glob("**/site-packages"))
    (folder := tmp_path / "user").mkdir()

    def install(extras, source):
        if os.name != "nt":  # there, links need privileges
            lend_dependencies(extras, site)
        call(*pip, "install", "--no-compile", f"daq-sampler{extras} @ {source}", cwd=tmp_path)
        (installed,) = metadata.distributions(name="daq-sampler", path=[str(site)])
        return {str(file) for file in installed.files if file.suffix != ".pyc"}

    from_wheel = install("", wheel.as_uri())
    run = use_the_core(scripts, folder)
    use_the_extras(program, run, folder, False)
    call(*pip, "uninstall", "--yes", "daq-sampler", cwd=tmp_path)
    assert install("[all]", ROOT.as_uri().replace("file://", "git+file://localhost")) == from_wheel, "Commit new files."
    use_the_extras(program, run, folder, True)
