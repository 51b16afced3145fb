"""The time from an update's clock edge to the middle of the output's move. No device tells it."""

from daq_drivers.nidaq.settings import NidaqSettings
from daq_sampler.acquisition.driver import Plan
from daq_sampler.errors import DaqWarning

_UNSTATED_STD_S = 3e-6  # A DAC settles to its last bit in 2 to 30 us, which is about ten time constants.
_STATED_STD_S = 0.5e-6  # It still changes with the load and the size of the step.
_NOTABLE_DEG = 0.25  # half of what the loopback check lets pass


def delay_std_s(settings: NidaqSettings) -> float:
    return _UNSTATED_STD_S if settings.drive_delay_s is None else _STATED_STD_S


def unstated_delay_warnings(plan: Plan) -> tuple[DaqWarning, ...]:
    """The delay cancels in y/u only through the readings of u that fall within it."""
    turn_deg = 360 * plan.waveform.frequencies_hz[-1] * _UNSTATED_STD_S
    if not plan.input_measured or turn_deg < _NOTABLE_DEG:
        return ()
    message = (
        "The output's delay is not known. It cancels in y/u through the readings just after its steps, which may pass "
        f"for outliers. If --robust leaves them out, or there are none, the top line may be off by {turn_deg:.2g}°."
    )
    remedy = "Set driver.drive_delay_s to the delay that 'daq-sampler check --loopback' finds."
    return (DaqWarning("drive-delay", message, remedy),)
