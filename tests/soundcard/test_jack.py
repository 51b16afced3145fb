"""Through PortAudio and a JACK server of the test's own, in real time, with ecasound's filters for a plant."""

import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack

import numpy as np
import pytest
from scipy import signal

from daq_sampler import load_config
from daq_sampler.config.examples import example_path
from tests.support import cli_process, lacking, write_config

SERVER, NAME = f"tests-{os.getpid()}", f"plant-{os.getpid()}"


@pytest.fixture(scope="module")
def jack():
    """The environment in which PortAudio finds the plant, and nothing else."""
    if not all(map(shutil.which, ("jackd", "jack_lsp", "ecasound"))):
        lacking("This needs jackd2, ecasound and libportaudio2.")
    environment = os.environ | {"JACK_DEFAULT_SERVER": SERVER, "JACK_NO_AUDIO_RESERVATION": "1"}
    quiet = {"env": environment, "stdin": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    # In synchronous mode the server waits for its clients, however busy the computer is.
    server = f"jackd -n {SERVER} --no-realtime -S -t 5000 -d dummy -r 48000 -p 1024"
    plant = (
        f"ecasound -q -G:jack,{NAME},notransport -z:mixmode,sum -f:f32,2,48000 -a:wire,filter -i jack -o jack "
        "-a:wire -chmute:2 -a:filter -chmute:1 -efh:60 -efl:3000"
    )
    with ExitStack() as running:
        for command, port in ((server, b"system:"), (plant, f"{NAME}:out_2".encode())):
            process = running.enter_context(subprocess.Popen(command.split(), stdout=subprocess.DEVNULL, **quiet))
            running.callback(process.terminate)
            deadline_s = time.monotonic() + 30
            while port not in subprocess.run("jack_lsp", stdout=subprocess.PIPE, **quiet).stdout:
                assert time.monotonic() < deadline_s, f"{command} did not start"
                time.sleep(0.1)
        yield environment


def test_a_whole_measurement(jack, tmp_path):
    config = write_config(tmp_path, load_config(example_path("soundcard")).updated(driver={"device": NAME}))
    done = cli_process("measure", config, "--yes", "--json", "-o", tmp_path / "run.sqlite", env=jack)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    f_hz, re, im = np.array([(line["f_hz"], line["re"], line["im"]) for line in result["frf"]]).T
    filters = signal.butter(2, 60, "high", fs=48_000), signal.butter(2, 3000, fs=48_000)
    truth = np.prod([signal.freqz(*each, f_hz, fs=48_000)[1] for each in filters], axis=0)
    assert (result["reached"], result["origin"]) == (True, "hardware")
    assert (f_hz[0], f_hz[-1]) == pytest.approx((20, 20_000), rel=0.02)
    np.testing.assert_allclose(re + 1j * im, truth, rtol=0.01)


def test_the_card_is_listed_and_conforms(jack, tmp_path):
    listed = json.loads(cli_process("devices", "--json", env=jack).stdout)["devices"]
    assert NAME in [each["address"] for each in listed if each["kind"] == "soundcard"]
    config = {
        "excitation": {"frequencies_hz": [47.0, 1013.0, 9871.0], "amplitudes": 0.05},
        "sampling": {"window_s": 0.8, "samples": 2000, "settle_s": 0.1},
        "driver": {"kind": "soundcard", "device": NAME},
    }
    program = f"from daq_sampler.testing import check_driver; check_driver({config})"
    done = subprocess.run([sys.executable, "-c", program], env=jack, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
