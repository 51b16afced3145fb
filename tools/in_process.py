"""Commands in this process, for the manual and the tests. Most take less time than their imports."""

import hashlib
import io
import sys
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from dataclasses import replace
from pathlib import Path
from subprocess import CompletedProcess
from unittest.mock import patch

from daq_sampler.cli.main import main
from daq_sampler.data.setup import Recording
from daq_sampler.estimation.methods import MethodOptions
from daq_sampler.estimation.pipeline import spectra_of
from daq_sampler.estimation.spectra import Spectra


def cli(*arguments: object, cwd: Path | str = ".", merged: bool = False) -> CompletedProcess[str]:
    """It has no terminal. If `merged`, each of the two streams has both."""
    argv, out, code = ["daq-sampler", *map(str, arguments)], io.StringIO(), 0
    err = out if merged else io.StringIO()
    with chdir(cwd), patch.multiple(sys, argv=argv, stdin=io.StringIO(), stdout=out, stderr=err):
        try:
            main()
        except SystemExit as ending:
            code = ending.code
    return CompletedProcess(argv, code, out.getvalue(), err.getvalue())


@contextmanager
def each_record_analysed_once() -> Iterator[None]:
    """Files are still read every time. Only the same samples, setup and options get the same spectra again."""
    known: dict[bytes, Spectra] = {}

    def remembered(recording: Recording, options: MethodOptions) -> Spectra:
        digest = hashlib.sha256(repr((replace(recording, blocks=iter), options)).encode())
        for block in recording.blocks():
            digest.update(block.times_s.tobytes() + block.values.tobytes() + block.flags.tobytes())
        if (key := digest.digest()) not in known:
            known[key] = spectra_of(recording, options)
        return known[key]

    with patch("daq_sampler.jobs.analysis.record.spectra_of", remembered):
        yield
