"""The tables of a run file, and how values are packed into them."""

import math
import sqlite3
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from daq_sampler.data.samples import Channel, Samples
from daq_sampler.data.setup import Hold, Setup
from daq_sampler.data.waveform import Waveform

APPLICATION_ID = 0x44415153  # "DAQS"
VERSION = 3
"""Version 2 lacks some keys of a setup, an intent and a conclusion, which have defaults. Version 1 also lacks the
setup's timing_std_s, the events' column `stored`, and the table `rounds`."""
COMPLETE, INCOMPLETE = "complete", "incomplete"  # the codes of a run's last event

TABLES = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
BEGIN;
CREATE TABLE IF NOT EXISTS meta (key TEXT PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS schedule (first INTEGER PRIMARY KEY, ticks BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS blocks (
    first INTEGER PRIMARY KEY, count INTEGER NOT NULL, crc32 INTEGER NOT NULL,
    times_s BLOB NOT NULL, readings BLOB NOT NULL, flags BLOB NOT NULL
);
CREATE TABLE IF NOT EXISTS events (
    number INTEGER PRIMARY KEY, time TEXT NOT NULL, code TEXT NOT NULL, message TEXT NOT NULL, remedy TEXT NOT NULL,
    stored INTEGER NOT NULL
);
CREATE TABLE IF NOT EXISTS rounds (
    number INTEGER PRIMARY KEY, first INTEGER NOT NULL, first_event INTEGER NOT NULL, json TEXT NOT NULL
);
COMMIT;
"""

BlockRow: TypeAlias = tuple[int, int, int, bytes, bytes, bytes]


def pending_path(path: Path) -> Path:
    """Where rows wait, in the same tables, while another program keeps the run file locked."""
    return path.with_name(f"{path.name}-pending")


def side_files(path: Path) -> list[Path]:
    """All that would be read as part of a run file of this name. A database browser may leave a write-ahead log."""
    suffixes = ("-journal", "-wal", "-shm", "-pending", "-pending-journal")
    return [path.with_name(path.name + suffix) for suffix in suffixes]


def error_code(error: Exception) -> int:
    """SQLite's primary result code, or 0 for an error from elsewhere."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def connect(path: Path, timeout_s: float, *, create: bool = False) -> sqlite3.Connection:
    # Readers too ask for write access: after a crash, the first one rolls back the unfinished block.
    # An empty authority keeps a Windows network path from being read as a host name.
    location = path.resolve().as_uri().removeprefix("file:")
    uri = f"file:{location if location.startswith('///') else '//' + location}?mode={'rwc' if create else 'rw'}"
    connection = sqlite3.connect(uri, timeout=timeout_s, uri=True, check_same_thread=False)
    # One flipped bit can make text of a blob, and that must not fail the rows around it.
    connection.text_factory = lambda data: data.decode(errors="replace")
    return connection


def pack_block(first: int, block: Samples) -> BlockRow:
    times_s, readings = np.asarray(block.times_s, "<f8"), np.asarray(block.values, "<f8")
    blobs = (times_s.tobytes(), readings.tobytes(), block.flags.tobytes())
    return (first, len(block), _checksum(*blobs), *blobs)


def unpack_block(row: BlockRow, channels: int) -> Samples | None:
    """None if the row is damaged. Its own `count` is outside the checksum, and so is not relied on."""
    _, _, crc32, times_s, readings, flags = row
    try:
        if _checksum(times_s, readings, flags) != crc32:
            return None
        return Samples(
            np.frombuffer(times_s, "<f8").reshape(-1, channels),
            np.frombuffer(readings, "<f8").reshape(-1, channels),
            np.frombuffer(flags, np.uint8).reshape(-1, channels),
        )
    except (TypeError, ValueError):
        return None


def _checksum(times_s: bytes, readings: bytes, flags: bytes) -> int:
    return zlib.crc32(flags, zlib.crc32(readings, zlib.crc32(times_s)))


def pack_setup(setup: Setup) -> dict[str, Any]:
    """A delay that is unknown is stored as null, since JSON has no infinity."""
    stored = asdict(setup)
    for channel in stored["channels"]:
        channel["delay_std_s"] = None if math.isinf(channel["delay_std_s"]) else channel["delay_std_s"]
    return stored


def _unpack_channel(stored: dict[str, Any]) -> Channel:
    std_s = stored.get("delay_std_s", 0.0)
    return Channel(stored["name"], stored["unit"], stored.get("role"), math.inf if std_s is None else std_s)


def unpack_setup(stored: dict[str, Any]) -> Setup:
    waveform = {key: tuple(value) if isinstance(value, list) else value for key, value in stored["waveform"].items()}
    return Setup(
        **stored
        | {
            "frequencies_hz": tuple(stored["frequencies_hz"]),
            "channels": tuple(map(_unpack_channel, stored["channels"])),
            "hold": stored["hold"] and Hold(**stored["hold"]),
            "waveform": Waveform(**waveform),  # type: ignore[arg-type]
        }
    )
