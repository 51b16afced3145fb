"""NI's errors as messages that say what to do."""

from collections.abc import Iterator
from contextlib import contextmanager

from nidaqmx.errors import DaqError, DaqFunctionNotSupportedError, DaqNotFoundError, DaqNotSupportedError, Error

from daq_sampler.errors import DeviceError

WAIT_TIMED_OUT = -200560
READ_TIMED_OUT = -200284
BAD_VALUE = -200077
NO_ROUTE = (-89136, -89120, -89125)
BUSY = (-50103, -89137)
GONE = (-200220, -200045, -88705, -88708, -88709, -88710, -201003, -50405)
NOT_SUPPORTED = (-200452, -200197)

_WITHOUT_RUNTIME = "--dry-run and --emulate work without it."
_ADVICE = {
    BUSY: "Another program is using it. Close that program, and NI MAX's test panels.",
    GONE: "It is unplugged, switched off or was reset. Check its cable and power; 'daq-sampler devices' lists it.",
    NO_ROUTE: 'It cannot route this clock or trigger. Set driver.mode = "dense".',
    (-200279, -200361, -200010, -200714): (
        "Samples came faster than the PC took them. Close other programs, save the run on a local disk, or lower "
        "driver.sample_rate_hz."
    ),
    (-200290, -200621, -200018, -200016): (
        "It ran out of data. Close other programs and avoid USB hubs, or lower driver.update_rate_hz (for the "
        "output) or driver.sample_rate_hz (for the counter)."
    ),
    (-200019, -200081, -200332, -200335): (
        "The converter was clocked faster than it can go. Lower driver.sample_rate_hz or raise driver.channel_gap_s."
    ),
    (READ_TIMED_OUT, -200474): "No samples came. Check the device's cable, and run its self-test in NI MAX.",
    (-200561,): "The waveform leaves the output's range. Lower the amplitudes or raise driver.drive_range_v.",
    (-201172,): 'It supplies IEPE current only with AC coupling. Set coupling = "ac" on those channels.',
    (BAD_VALUE, -200170): "It does not accept a setting. Compare [driver] with NI's list of possible values below.",
}


def device_error(error: Error, doing: str) -> DeviceError:
    if isinstance(error, DaqNotFoundError):
        return DeviceError(f"NI's driver software is not installed. Install NI-DAQmx from ni.com. {_WITHOUT_RUNTIME}")
    if isinstance(error, DaqNotSupportedError):
        return DeviceError(
            f"NI-DAQmx runs on Windows and Linux only. Run the rig from one of those. {_WITHOUT_RUNTIME}"
        )
    if isinstance(error, DaqFunctionNotSupportedError):
        return DeviceError(f"The installed NI-DAQmx is too old. Upgrade it from ni.com.\n{error}")
    code = getattr(error, "error_code", None)
    advice = next((text for codes, text in _ADVICE.items() if code in codes), "Run its self-test in NI MAX.")
    return DeviceError(f"The NI device failed while {doing}. {advice}\nNI error {code}: {' '.join(str(error).split())}")


@contextmanager
def translated(doing: str) -> Iterator[None]:
    """Lets no vendor exception out of the block."""
    try:
        yield
    except Error as error:
        raise device_error(error, doing) from error


@contextmanager
def where_supported() -> Iterator[None]:
    """Leaves the block at the first property that this device does not have."""
    try:
        yield
    except DaqError as error:
        if error.error_code not in NOT_SUPPORTED:
            raise
