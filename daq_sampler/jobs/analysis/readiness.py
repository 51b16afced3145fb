"""What a run's analysis will need, seen to before anything plays."""

from pathlib import Path
from typing import Literal

import numpy as np

from daq_sampler.config.schema import Config, ConfigSource, check_gives_a_loop, load_config
from daq_sampler.data.samples import input_count
from daq_sampler.errors import InputError
from daq_sampler.jobs.analysis.cached import configured_calibration
from daq_sampler.jobs.devices import driver_for
from daq_sampler.response.calibration import covered, divisor_rows
from daq_sampler.runfile.reader import open_run


def ready_to_play(
    source: ConfigSource, calibration: Path | Literal[False] | None = None, resumed: Path | None = None
) -> Config:
    """The config with its calibration's lines inside, so that the run file keeps them.

    A `calibration` holds in place of the config's, and False takes that out. Failing both, that of a `resumed` file.
    """
    config = load_config(source)
    check_gives_a_loop(config)
    if calibration is not None:
        path = str(calibration) if calibration else None
        config = config.updated(estimation={"calibration": path, "stored_calibration": None})
    elif resumed and not config.estimation.calibration and (own := open_run(resumed).config.estimation).calibration:
        config = config.updated(estimation=own.model_dump(include={"calibration", "stored_calibration"}))
    is_series, divisor = config.loop and config.loop.injection == "series", configured_calibration(config)
    if not (is_series or divisor):
        return config
    channels = driver_for(config).channels()
    inputs = input_count(channels)
    if is_series and inputs > 1:
        raise InputError(f'loop.injection: "series" has one drive and two probes, but the rig has {inputs} inputs.')
    if divisor is None:
        return config
    divisor_rows((len(channels) - inputs - bool(config.loop and config.loop.reference), inputs), divisor.response)
    band_hz = config.measure and config.measure.band_hz
    planned_hz = np.geomspace(band_hz[0], band_hz[1], 1000) if band_hz else config.excitation.tones_hz
    covered(divisor.response, np.array(planned_hz), divisor.name)
    return config.updated(estimation={"calibration": divisor.name, "stored_calibration": divisor.stored()})
