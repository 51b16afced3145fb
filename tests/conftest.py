import gc
import os
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from contextlib import ExitStack, nullcontext
from functools import partial
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path
from unittest.mock import patch

import pytest
from hypothesis import HealthCheck, Phase, settings

from daq_sampler.errors import DeviceError
from daq_sampler.formats.imports import mat, mat_reader
from daq_simulator.mcu.build import check_tools
from tests.support import lacking
from tools.in_process import each_record_analysed_once

settings.register_profile(
    "seeded",
    phases=[Phase.explicit, Phase.generate],
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
os.environ["QT_QPA_PLATFORM"] = "offscreen"
# PortAudio opens every device that it can find, to list it. With these it finds only a test's own JACK server.
os.environ["ALSA_CONFIG_PATH"] = str(Path(__file__).parent / "soundcard" / "no-cards.conf")
os.environ |= {"JACK_DEFAULT_SERVER": "none", "JACK_NO_START_SERVER": "1", "PULSE_SERVER": f"unix:{os.devnull}"}


def pytest_addoption(parser):
    parser.addoption("--rig", metavar="CONFIG", help="also run the conformance suite on this config's real device")
    parser.addoption("--installs", action="store_true", help="also install the package afresh; needs a package index")
    parser.addoption("--without", metavar="MECHANISM", help="turn off one of tests/estimation/mechanisms.py")


def pytest_collection_modifyitems(items):
    """The longest tests go first, so that no worker is left with one when the others are done."""
    items.sort(key=lambda item: item.path.name not in ("test_installs.py", "test_docs.py"))


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk through all the modules and tests


@pytest.fixture(autouse=True)
def _without_a_mechanism(request):
    name = request.config.getoption("--without")
    with import_module("tests.estimation.mechanisms").MECHANISMS[name].off() if name else nullcontext():
        yield


@pytest.fixture(autouse=True, scope="module")
def _shared_analyses(request):
    """Where the estimator is not what is tested, a module's tests share its work on the same samples."""
    is_shared = request.path.parent.name in ("feedback", "planning", "view") or request.path.name == "test_docs.py"
    with each_record_analysed_once() if is_shared else nullcontext():
        yield


@pytest.fixture(autouse=True, scope="module")
def _short_searches(request):
    """The full ones for phases and instants gain a few percent, and have their own tests."""
    with ExitStack() as patches:
        if request.path.name != "test_waveform.py":
            patches.enter_context(patch("daq_sampler.excitation.phases._WORK", 3e6))
        if request.path.parent.name != "design":
            patches.enter_context(patch.multiple("daq_sampler.design.exchange", _ANNEALING_MOVES=0, _DESCENT_BUDGET=1))
        yield


@pytest.fixture(scope="session")
def _mat_reader():
    """One process reads all MAT files. A file that crashes it is read again as a user's would be."""
    new_pool, read_apart = partial(ProcessPoolExecutor, 1, get_context("spawn")), mat._read_apart
    pools = [new_pool()]

    def read(path):
        try:
            return pools[-1].submit(mat_reader.variables_or_complaint, path.resolve()).result()
        except BrokenProcessPool:
            pools.append(new_pool())
            return read_apart(path)

    yield read
    for pool in pools:
        pool.shutdown()


@pytest.fixture
def one_mat_reader(_mat_reader, monkeypatch):
    monkeypatch.setattr(mat, "_read_apart", _mat_reader)


@pytest.fixture
def avr_tools():
    try:
        check_tools()
    except DeviceError as error:
        lacking(str(error))
