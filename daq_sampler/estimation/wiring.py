"""Whether the input and an output are wired the wrong way round."""

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.data.waveform import Waveform
from daq_sampler.estimation.findings.rounds import ChannelsSwapped
from daq_sampler.response.estimate import Estimate

_FEWEST_TONES = 3
_CLEAR = 0.05  # the relative error up to which a tone of the output is used
_SAME, _OTHER = 0.01, 0.1  # by how much a channel's tones may depart from the drive's, and must to be another signal


def swapped_channels(estimate: Estimate, waveform: Waveform | None) -> list[ChannelsSwapped]:
    """Outputs that are the drive itself while the input is not. The `estimate` is of one record with one input.

    Only amplitudes are compared, so the clocks do not matter. Across an impedance either of the two may be driven. A
    controller may make an output follow the drive, so this is not for a loop.
    """
    fits, source = estimate.channel_lines, estimate.channels[0]
    if waveform is None or estimate.inputs > 1 or not fits or fits[0] is None:
        return []
    found, played_v = [], np.array(waveform.amplitudes_v)
    for channel, fit in zip(estimate.channels[1:], fits[1:], strict=True):
        if fit is None or len(fit.phasors) != len(played_v) + 1 or {source.unit, channel.unit} == {"A", "V"}:
            continue
        clear = (fit.error_rms[1:] < _CLEAR * np.abs(fit.phasors[1:])) & (played_v > 0)
        if clear.sum() < max(_FEWEST_TONES, len(clear) / 2):
            continue
        (of_input, input_errors), (of_output, output_errors) = (
            (np.abs(each.phasors[1:])[clear] / played_v[clear], each.error_rms[1:][clear] / played_v[clear])
            for each in (fits[0], fit)
        )
        # A channel in another unit has a scale that is not known here, so only its shape tells.
        in_volts = source.unit == channel.unit == "V" and _departures(of_output, output_errors, 1.0).max() < _SAME
        input_gain = 1.0 if in_volts else float(np.median(of_input))
        from_drive = _departures(of_output, output_errors, float(np.median(of_output)))
        # The device's own coupling and filters may bend the ends of the band.
        is_drive = np.median(from_drive) < _SAME
        if is_drive and _departures(of_input, input_errors, input_gain).max() > max(_OTHER, 3 * from_drive.max()):
            found.append(ChannelsSwapped(source.name, channel.name))
    return found


def _departures(gains: Floats, errors: Floats, flat: float) -> Floats:
    """By how much each gain surely differs from `flat`, relative to that."""
    return np.asarray((np.abs(gains - flat) - 3 * errors) / max(flat, 1e-100))
