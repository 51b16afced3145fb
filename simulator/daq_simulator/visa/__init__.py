"""Emulated VISA instruments: SCPI servers on the loopback interface, wired to the bench."""

from daq_simulator.visa.wiring import emulate

__all__ = ["emulate"]
