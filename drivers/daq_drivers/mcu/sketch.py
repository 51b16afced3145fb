"""The firmware as the files of a sketch folder."""

import math
import textwrap
import zlib
from collections.abc import Iterable, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from daq_drivers.mcu.board import HORIZON_TICKS, TICK_S, SerialSettings, uno_limits
from daq_drivers.mcu.program import schedule_crc32
from daq_sampler.config.problems import validate
from daq_sampler.data.schedule import Schedule
from daq_sampler.errors import InputError
from daq_sampler.formats.firmware import c_header, timer_ticks

_COSINE_BITS = 10
_FLASH_BYTES = 30_720  # what the Nano's bootloader leaves; the Uno's leaves more
_FIRMWARE_BYTES = 9_216  # an allowance, as the size varies with the compiler


class ArduinoUno:
    """The export target for an Uno or Nano. `options` are the keys of [driver]."""

    driver_kind = "serial"
    schedule_bytes = _FLASH_BYTES - _FIRMWARE_BYTES

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._settings = validate(SerialSettings, dict(options), "driver")
        self.limits = uno_limits(self._settings, generates=False)

    def sketch(self, name: str, schedule: Schedule | None) -> dict[str, str]:
        """The text of each file, by its name."""
        sources = [path for path in (files(__package__) / "firmware").iterdir() if path.is_file()]
        texts = {path.name: path.read_text(encoding="utf-8") for path in sources}
        texts[f"{name}.ino"] = texts.pop("sketch.ino")
        texts["tables.h"] = _tables_header()
        count, crc = 0, 0
        if schedule is not None:
            multiple = timer_ticks(schedule, TICK_S)
            _check_gaps(schedule, multiple)
            count, crc = len(schedule), schedule_crc32(schedule.ticks * multiple)
            texts["schedule.h"] = c_header(schedule, TICK_S)
        texts["settings.h"] = (
            "/* Written by daq-sampler. driver.baud must match BAUD_RATE. */\n"
            f"#define BAUD_RATE {self._settings.baud}UL\n"
            f"#define BUILT_IN_COUNT {count}UL\n"
            f"#define BUILT_IN_CRC32 0x{crc:08X}UL\n"
        )
        return texts

    def how_to_flash(self, folder: Path, name: str) -> str:
        return (
            f"To flash it, open {folder / name}.ino in the Arduino IDE, choose Arduino Uno or Nano and the port, and "
            f"press Upload.\nOr, with avr-gcc and avrdude, run this in the folder: "
            f"make flash PORT={self._settings.port or '/dev/ttyACM0'}"
        )


def _check_gaps(schedule: Schedule, multiple: int) -> None:
    longest = int(np.diff(schedule.ticks, prepend=0).max()) * multiple
    if longest >= HORIZON_TICKS:
        raise InputError(
            f"The schedule has a gap of {longest * TICK_S:g} s, and one in flash must keep under "
            f"{HORIZON_TICKS * TICK_S:.0f} s. Use 'daq-sampler firmware' for a sketch to which any schedule streams."
        )


def _tables_header() -> str:
    count = 2**_COSINE_BITS
    # An entry is the value in the middle of its stretch, so that truncating a phase does not delay the tone.
    cosines = (str(round(32767 * math.cos(math.tau * (k + 0.5) / count))) for k in range(count))
    remainders = (f"0x{zlib.crc32(bytes([k]), 0xFFFFFFFF) ^ 0xFFFFFFFF:08X}" for k in range(256))
    return f"""/* Written by daq-sampler: one turn of a cosine, and the table of zlib's CRC-32. */
#include <stdint.h>

#ifdef __AVR__
#include <avr/pgmspace.h>
#define cosine_table_at(index) ((int16_t)pgm_read_word(&cosine_table[index]))
#define crc_table_at(index) pgm_read_dword(&crc_table[index])
#else
#define PROGMEM
#define cosine_table_at(index) cosine_table[index]
#define crc_table_at(index) crc_table[index]
#endif

#define COSINE_BITS {_COSINE_BITS}

static const int16_t cosine_table[] PROGMEM = {{
{_wrapped(cosines)}
}};

static const uint32_t crc_table[] PROGMEM = {{
{_wrapped(remainders)}
}};
"""


def _wrapped(numbers: Iterable[str]) -> str:
    return textwrap.indent(textwrap.fill(", ".join(numbers), 112), "    ")
