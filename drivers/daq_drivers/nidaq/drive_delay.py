"""The time from an update's clock edge to the middle of the output's move. No device tells it."""

from daq_drivers.nidaq.settings import NidaqSettings

_UNSTATED_STD_S = 3e-6  # A DAC settles to its last bit in 2 to 30 us, which is about ten time constants.
_STATED_STD_S = 0.5e-6  # It still changes with the load and the size of the step.


def delay_std_s(settings: NidaqSettings) -> float:
    return _UNSTATED_STD_S if settings.drive_delay_s is None else _STATED_STD_S
