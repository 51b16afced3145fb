"""Set up .venv and run every check: lint, types, layers, tests, and installs outside the checkout.

    python3 tools/check.py [PYTEST ARGUMENTS]

Python packages are installed at the versions in pins.txt, which pins.py refreshes.
On Debian and Ubuntu it first installs any missing system packages, through sudo if need be.
"""

import os
import shutil
import subprocess
import sys
import venv
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SCRIPTS = ROOT / ".venv" / ("Scripts" if os.name == "nt" else "bin")
FIRMWARE_PACKAGES = "gcc libc6-dev make gcc-avr avr-libc libsimavr-dev libelf-dev arduino-builder arduino-core-avr"
SOUND_PACKAGES = "libportaudio2 jackd2 ecasound"
QT_PACKAGES = "libegl1 libgl1 libglib2.0-0 libfontconfig1 libdbus-1-3 libxkbcommon0 fonts-liberation"


def call(*command: str | Path) -> None:
    print("+", *command, flush=True)
    if subprocess.call([str(part) for part in command], cwd=ROOT):
        sys.exit(f"Failed: {' '.join(map(str, command))}")


def install_system_packages() -> None:
    if not shutil.which("apt-get"):
        print("There is no apt-get here. Tests that need the AVR tools or JACK are skipped unless those are installed.")
        return
    # A name counts as installed under whichever package provides it in this release.
    listing = subprocess.check_output(["dpkg-query", "-Wf", "${db:Status-Status} ${Package} ${Provides}\n"], text=True)
    present = {
        word for line in listing.splitlines() if line.startswith("installed") for word in line.replace(",", " ").split()
    }
    wanted = f"git {FIRMWARE_PACKAGES} {SOUND_PACKAGES} {QT_PACKAGES}".split()
    if missing := [name for name in wanted if name not in present]:
        apt = [*([] if os.geteuid() == 0 else ["sudo"]), "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
        call(*apt, "update")
        call(*apt, "install", "-y", "--no-install-recommends", *missing)


def install_python_packages() -> None:
    if not shutil.which("pip", path=SCRIPTS):
        venv.create(SCRIPTS.parent, with_pip=True, symlinks=os.name != "nt")
    python, wanted = SCRIPTS / "python", ["--quiet", "--editable", ".[dev]"]
    call(python, "-m", "pip", "install", "--quiet", "uv")
    pinned = ["--constraints", "tools/pins.txt", "--build-constraints", "tools/pins.txt"]
    if subprocess.call([python, "-m", "uv", "pip", "install", "--python", python, *pinned, *wanted], cwd=ROOT):
        print("uv failed, perhaps as it does not read pip's settings for a mirror. pip takes longer.")
        call(python, "-m", "pip", "install", "--no-compile", *wanted)


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("daq-sampler needs Python 3.11 or later.")
    from pins import pip_environment  # it needs 3.11

    os.environ.update(pip_environment())
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each process that a test starts would compile all it imports
    # glibc would hand every large array back to the system, which then has to clear it for the next.
    os.environ.update(MALLOC_MMAP_THRESHOLD_=str(2**25), MALLOC_TRIM_THRESHOLD_=str(2**28))
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # the workers already fill the cores
    workers = str((os.cpu_count() or 1) + 1)  # one more, as many tests wait for a device or a process
    is_new = not SCRIPTS.exists()
    with ThreadPoolExecutor() as pool:
        python_packages = pool.submit(install_python_packages)
        install_system_packages()
        python_packages.result()
        types = pool.submit(call, SCRIPTS / "mypy", *(["--cache-dir", os.devnull] if os.environ.get("CI") else []))
        call(SCRIPTS / "ruff", "check")
        call(SCRIPTS / "ruff", "format", "--check")
        call(SCRIPTS / "lint-imports", "--no-cache")
        pytest = [SCRIPTS / "python", "-m", "pytest", "-q"]
        if is_new:  # or each worker would compile the same modules
            subprocess.call([*pytest, "--collect-only"], cwd=ROOT, stdout=subprocess.DEVNULL)
        call(*pytest, "-n", workers, "--dist", "worksteal", "--installs", *sys.argv[1:])
        types.result()


if __name__ == "__main__":
    main()
