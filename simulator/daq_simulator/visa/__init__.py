"""Emulated VISA instruments: SCPI servers on the loopback interface, wired to the bench.

They queue an error for an unknown command, a value out of range and a wrong order. They have no gain errors. The
generator's smooth output is traced by small steps, which add about 0.1% of noise, or in a long burst by stretches of
tones. That needs ramps and at most some 25 tones; otherwise the noise grows, to 6% at 25,000 cycles.
"""

from daq_simulator.visa.wiring import emulate

__all__ = ["emulate"]
