"""The [driver] keys, and what an Uno can do with them."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from daq_drivers.channels import ChannelSettings, by_key, check_names, readable
from daq_drivers.mcu.protocol import BATCH, BoardFacts
from daq_sampler.config.section import Section
from daq_sampler.data.limits import Limits, OutputLimits, RateLimit

UNO = BoardFacts(
    name="atmega328p",
    tick_hz=2_000_000,
    first_edge_ticks=4112,
    update_unit_ticks=255,
    min_update_ticks=510,
    max_update_ticks=3825,
    skew_ticks=300,
    hold_delay_ns=16188,
    adc_bits=10,
    max_tones=16,
    slots=256,
)
TICK_S = 1 / UNO.tick_hz
HOLD_DELAY_S = UNO.hold_delay_ns * 1e-9
BAUD_RATES = (115_200, 500_000)
SILENCE_S = 1.0
"""How long the board plays on without hearing from the host."""
HORIZON_TICKS = 2**30
"""The board's clock wraps at 2^32, so it is told of no instant further ahead than this."""

# No voltage is held from this long before a step of the MCP4921 until it has settled (4.5 us, typically).
BEFORE_EDGE_TICKS, AFTER_EDGE_TICKS = 4, 20
_OUTPUT_STEPS = {"pwm": 255, "mcp4921": 4096}
TIMING_STD_S = {"pwm": 1e-6, "mcp4921": 2.8e-6}
"""The RMS of lags that only a board can show, each taken as uniform from 0: up to 1.5 us as the ADC's 14 pF follow
the pin through up to 110 kohm, 0.5 us between the two timers, and 4.5 us for the MCP4921 to settle."""

_MAX_FREQUENCY_HZ = 1000.0  # about four updates a cycle
_MAX_WINDOW_S = 1e6  # the count of updates has 32 bits
_FULL_EXCHANGE_BYTES = 2 * (4 * BATCH + 22)
_TURNAROUND_S = 0.045  # allowed in each exchange for the USB adapter, the PC and the board's own work


class SerialSettings(Section):
    port: Annotated[str, Field(min_length=1)] | None = None
    baud: Literal[115_200, 500_000] = 115_200
    drive: Literal["pwm", "mcp4921"] = "pwm"
    pwm_filter_hz: Annotated[float, Field(gt=0, le=10_000)] | None = None
    supply_v: Annotated[float, Field(ge=4.0, le=5.5)] = 5.0
    timeout_s: Annotated[float, Field(ge=0.1, le=60)] = 0.15
    input: ChannelSettings = Field(default_factory=ChannelSettings)
    outputs: list[ChannelSettings] = Field(default_factory=lambda: [ChannelSettings()])

    @property
    def wiring(self) -> dict[str, ChannelSettings]:
        return by_key(self.input, self.outputs)

    @model_validator(mode="after")
    def _check_wiring(self) -> Self:
        if len(self.outputs) != 1:
            raise ValueError(f"outputs: there are {len(self.outputs)}, but the board reads one, on A1. List just that.")
        check_names(self.wiring)
        return self


def uno_limits(settings: SerialSettings, *, generates: bool, input_measured: bool = True) -> Limits:
    nudge_ticks = BEFORE_EDGE_TICKS + AFTER_EDGE_TICKS if generates and settings.drive == "mcp4921" else 0
    exchange_s = math.ceil(1e3 * (_FULL_EXCHANGE_BYTES * 10 / settings.baud + _TURNAROUND_S)) / 1e3
    return Limits(
        tick_s=TICK_S,
        min_gap_s=(2 * UNO.skew_ticks + nudge_ticks) / UNO.tick_hz,
        output=OutputLimits(
            0.0, settings.supply_v, UNO.max_tones, _MAX_FREQUENCY_HZ, settings.supply_v / _OUTPUT_STEPS[settings.drive]
        ),
        max_window_s=_MAX_WINDOW_S,
        # A burst of two frames' worth leaves the rest of the slots for what is on its way in either direction.
        rate_limit=RateLimit(2 * BATCH, 2 * exchange_s),
        max_offset_s=(UNO.skew_ticks + nudge_ticks) * TICK_S + HOLD_DELAY_S,
        latency_s=SILENCE_S,
        input_ranges_v=readable([(0.0, settings.supply_v)] * 2, input_measured=input_measured),
        reads_before_window=True,
    )
