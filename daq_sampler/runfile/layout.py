"""The tables of a run file, and how values are packed into them."""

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
VERSION = 1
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
    number INTEGER PRIMARY KEY, time TEXT NOT NULL, code TEXT NOT NULL, message TEXT NOT NULL, remedy TEXT NOT NULL
);
COMMIT;
"""

BlockRow: TypeAlias = tuple[int, int, int, bytes, bytes, bytes]


def pending_path(path: Path) -> Path:
    """Where rows wait, in the same tables, while another program keeps the run file locked."""
    return path.with_name(f"{path.name}-pending")


def connect(path: Path, timeout_s: float, *, create: bool = False) -> sqlite3.Connection:
    # Readers too ask for write access: after a crash, the first one rolls back the unfinished block.
    # An empty authority keeps a Windows network path from being read as a host name.
    location = path.resolve().as_uri().removeprefix("file:")
    uri = f"file:{location if location.startswith('///') else '//' + location}?mode={'rwc' if create else 'rw'}"
    return sqlite3.connect(uri, timeout=timeout_s, uri=True, check_same_thread=False)


def pack_block(first: int, block: Samples) -> BlockRow:
    blobs = (block.times_s.astype("<f8").tobytes(), block.values.astype("<f8").tobytes(), block.flags.tobytes())
    return (first, len(block), _checksum(*blobs), *blobs)


def unpack_block(row: BlockRow) -> Samples:
    first, count, crc32, times_s, readings, flags = row
    if _checksum(times_s, readings, flags) != crc32:
        raise ValueError(f"the block that starts at sample {first + 1} fails its checksum")
    return Samples(
        np.frombuffer(times_s, "<f8").reshape(count, -1),
        np.frombuffer(readings, "<f8").reshape(count, -1),
        np.frombuffer(flags, np.uint8).reshape(count, -1),
    )


def _checksum(times_s: bytes, readings: bytes, flags: bytes) -> int:
    return zlib.crc32(flags, zlib.crc32(readings, zlib.crc32(times_s)))


def pack_setup(setup: Setup) -> dict[str, Any]:
    return asdict(setup)


def unpack_setup(stored: dict[str, Any]) -> Setup:
    waveform = {key: tuple(value) if isinstance(value, list) else value for key, value in stored["waveform"].items()}
    return Setup(
        **stored
        | {
            "frequencies_hz": tuple(stored["frequencies_hz"]),
            "channels": tuple(Channel(**channel) for channel in stored["channels"]),
            "hold": stored["hold"] and Hold(**stored["hold"]),
            "waveform": Waveform(**waveform),  # type: ignore[arg-type]
        }
    )
