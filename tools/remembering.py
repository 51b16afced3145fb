"""For the manual and the tests, which put one run through many commands."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from unittest.mock import patch

from daq_sampler.data.setup import Recording
from daq_sampler.estimation.methods import MethodOptions
from daq_sampler.estimation.pipeline import spectra_of
from daq_sampler.estimation.spectra import Spectra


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
