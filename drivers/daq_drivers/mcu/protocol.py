"""The frames that host and firmware exchange. docs/arduino-protocol.md is the specification."""

import struct
import zlib
from collections.abc import Callable
from dataclasses import astuple, dataclass
from enum import IntEnum
from typing import Any, Self

import numpy as np

from daq_sampler.arrays import Ints

VERSION = 2
BATCH = 56
"""The most instants, or pairs of readings, in one frame."""
MISSED_CODE = 0xFFFF
MISTIMED_CODE = 0xFFFE
"""In place of a reading whose conversion did not end when its instant implies."""
REPLY_BIT = 0x80
LONGEST_FRAME_BYTES = 255
_HEADER_BYTES, _CRC_BYTES = 3, 4
_CONFIGURATION, _TONE = struct.Struct("<BHIHIHHBI"), struct.Struct("<IIh")


class Kind(IntEnum):
    HELLO = 1
    CONFIGURE = 2
    START = 3
    EXCHANGE = 4
    STOP = 5
    REFUSAL = 0x7F


class Refusal(IntEnum):
    DAMAGED = 1
    OTHER_VERSION = 2
    UNKNOWN_KIND = 3
    BAD_VALUE = 4
    WRONG_STATE = 5


class State(IntEnum):
    UNCONFIGURED = 0
    READY = 1
    RUNNING = 2
    RAMPING_DOWN = 3
    ENDED = 4


class Cause(IntEnum):
    NOT_ENDED = 0
    FINISHED = 1
    STOPPED = 2
    HOST_SILENT = 3
    OVERRUN = 4


class Output(IntEnum):
    NONE = 0
    PWM = 1
    MCP4921 = 2


@dataclass(frozen=True)
class Frame:
    kind: int
    sequence: int
    body: bytes = b""
    version: int = VERSION

    def encode(self) -> bytes:
        data = bytes([self.version, self.kind, self.sequence]) + self.body
        data += struct.pack("<I", zlib.crc32(data))
        assert len(data) < LONGEST_FRAME_BYTES
        return b"\0" + b"".join(bytes([len(part) + 1]) + part for part in data.split(b"\0")) + b"\0"


class FrameParser:
    """Finds the intact frames in a stream of any bytes, in bounded memory.

    `watch` is shown each stretch between zeros, with its frame or None.
    """

    def __init__(self, watch: Callable[[bytes, Frame | None], object] = lambda piece, frame: None) -> None:
        self._watch = watch
        self.unfinished = b""
        """What has come since the last zero."""

    def feed(self, data: bytes) -> list[Frame]:
        *pieces, self.unfinished = (self.unfinished + data).split(b"\0")
        if len(self.unfinished) > LONGEST_FRAME_BYTES:
            pieces.append(self.unfinished)
            self.unfinished = b""
        frames = []
        for piece in filter(None, pieces):
            frame = _decode(piece)
            self._watch(piece, frame)
            if frame:
                frames.append(frame)
        return frames


def _decode(piece: bytes) -> Frame | None:
    if not _HEADER_BYTES + _CRC_BYTES < len(piece) <= LONGEST_FRAME_BYTES:
        return None
    plain, zero = bytearray(piece), piece[0]
    while zero < len(piece):
        plain[zero] = 0
        zero += piece[zero]
    data, crc = bytes(plain[1:-_CRC_BYTES]), int.from_bytes(plain[-_CRC_BYTES:], "little")
    if zero != len(piece) or zlib.crc32(data) != crc:
        return None
    return Frame(data[1], data[2], data[_HEADER_BYTES:], data[0])


@dataclass(frozen=True)
class BoardFacts:
    """What a firmware says of its chip."""

    name: str
    tick_hz: int
    first_edge_ticks: int
    update_unit_ticks: int
    min_update_ticks: int
    max_update_ticks: int
    skew_ticks: int
    hold_delay_ns: int
    adc_bits: int
    max_tones: int
    slots: int


@dataclass(frozen=True)
class Hello:
    board: BoardFacts
    built_in_count: int
    built_in_crc32: int

    @classmethod
    def unpack(cls, body: bytes) -> Self:
        name, *facts, count, crc = struct.unpack("<12sI6HBBHII", body)
        return cls(BoardFacts(name.rstrip(b"\0").decode("ascii", "replace"), *facts), count, crc)


@dataclass(frozen=True)
class Tone:
    step: int
    phase: int
    amplitude: int


@dataclass(frozen=True)
class Configuration:
    output: Output
    update_ticks: int
    updates: int
    silence_updates: int
    ramp_step: int
    idle: int
    offset: int
    built_in: bool
    window_tick: int
    tones: tuple[Tone, ...]

    def pack(self) -> bytes:
        *fields, window_tick, tones = astuple(self)
        return _CONFIGURATION.pack(*fields, window_tick % 2**32) + b"".join(_TONE.pack(*tone) for tone in tones)

    @classmethod
    def unpack(cls, body: bytes) -> Self:
        output, *fields = _CONFIGURATION.unpack_from(body)
        tones = tuple(Tone(*tone) for tone in _TONE.iter_unpack(body[_CONFIGURATION.size :]))
        values: list[Any] = [Output(output), *fields, tones]
        return cls(*values)

    def confirmation(self) -> bytes:
        """The reply of a board that makes exactly these frequencies."""
        return struct.pack(f"<H{len(self.tones)}I", self.update_ticks, *(tone.step for tone in self.tones))


@dataclass(frozen=True, eq=False)
class Status:
    state: State
    cause: Cause
    now_tick: int
    """Modulo 2^32."""
    loaded: int
    first: int
    codes: Ints
    """One row of (u, y) for each instant from `first` on."""

    @classmethod
    def unpack(cls, body: bytes) -> Self:
        head = struct.Struct("<BBIII")
        state, cause, now_tick, loaded, first = head.unpack_from(body)
        codes = np.frombuffer(body, "<u2", offset=head.size).astype(np.int64).reshape(-1, 2)
        return cls(State(state), Cause(cause), now_tick, loaded, first, codes)

    @property
    def at_rest(self) -> bool:
        return self.state not in (State.RUNNING, State.RAMPING_DOWN)


def pack_ticks(ticks: Ints) -> bytes:
    return (ticks % 2**32).astype("<u4").tobytes()


def pack_exchange(received: int, first: int, ticks: Ints) -> bytes:
    return struct.pack("<II", received, first) + pack_ticks(ticks)
