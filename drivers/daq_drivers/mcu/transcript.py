"""Frames in words, for the log."""

import struct
from enum import IntEnum

from daq_drivers.mcu.protocol import REPLY_BIT, VERSION, Configuration, Frame, Hello, Kind, Refusal, Status


def describe(frame: Frame) -> str:
    """One line, whatever the frame holds."""
    kind, is_reply = frame.kind & ~REPLY_BIT, bool(frame.kind & REPLY_BIT)
    head = f"{name_of(Kind, kind)} #{frame.sequence}"
    if frame.version != VERSION:
        return f"{head} of protocol version {frame.version}"
    try:
        return f"{head} {_reply(kind, frame.body) if is_reply else _request(kind, frame.body)}".rstrip()
    except (struct.error, ValueError):
        return f"{head} with a body that makes no sense"


def name_of(names: type[IntEnum], value: int) -> str:
    return next((member.name for member in names if member == value), str(value))


def _request(kind: int, body: bytes) -> str:
    if kind == Kind.CONFIGURE:
        return repr(Configuration.unpack(body))
    if kind == Kind.EXCHANGE:
        received, first, *ticks = (number for (number,) in struct.iter_unpack("<I", body))
        return f"received={received} first={first} ticks={ticks}"
    return ""


def _reply(kind: int, body: bytes) -> str:
    if kind == Kind.REFUSAL:
        return name_of(Refusal, *struct.unpack("B", body))
    if kind == Kind.HELLO:
        return repr(Hello.unpack(body))
    if kind == Kind.CONFIGURE:
        update_ticks, *steps = struct.unpack(f"<H{len(body) // 4}I", body)
        return f"update_ticks={update_ticks} steps={steps}"
    status = Status.unpack(body)
    return (
        f"{status.state.name} {status.cause.name} now_tick={status.now_tick} loaded={status.loaded} "
        f"first={status.first} codes={status.codes.tolist()}"
    )
