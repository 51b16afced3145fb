"""The firmware's side of the protocol, spoken to frame by frame."""

import random
import struct
import subprocess
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from daq_drivers.mcu.board import UNO
from daq_drivers.mcu.protocol import (
    MISSED_CODE,
    REPLY_BIT,
    Cause,
    Configuration,
    Frame,
    FrameParser,
    Hello,
    Kind,
    Output,
    Refusal,
    State,
    Status,
    Tone,
    pack_exchange,
)
from daq_sampler.jobs.schedules.firmware import export_firmware
from daq_simulator.mcu.build import build_firmware
from daq_simulator.mcu.chip import Chip, EventKind

VALID = Configuration(Output.MCP4921, 510, 40_000, 4000, 2**28, 0, 16_384, False, 5000, (Tone(2**24, 0, 5000),))


class Board:
    def __init__(self, chip):
        self.chip, self.slices = chip, []
        self.send(b"", 0.002)

    def send(self, data, duration_s=0.15):
        self.slices.append(self.chip.run(duration_s, lambda events, first: np.full(len(events) - first, 0.25), data))
        return FrameParser().feed(self.slices[-1].sent)

    def ask(self, kind, body=b""):
        [reply] = self.send(Frame(kind, 9, body).encode())
        assert reply.sequence == 9
        return Refusal(reply.body[0]) if reply.kind == REPLY_BIT | Kind.REFUSAL else reply.body

    def exchange(self, received, first, ticks=()):
        return Status.unpack(self.ask(Kind.EXCHANGE, pack_exchange(received, first, np.array(ticks, np.int64))))

    def count(self, kind):
        return sum((each.events["kind"] == kind).sum() for each in self.slices)


@pytest.fixture
def board(avr_tools):
    with closing(Chip(build_firmware({}), "mcp4921")) as chip:
        yield Board(chip)


def test_the_firmware_is_the_board_that_the_driver_expects_and_drives_nothing_unasked(board):
    assert Hello.unpack(board.ask(Kind.HELLO)) == Hello(UNO, 0, 0)
    assert Status.unpack(board.ask(Kind.START)).state is State.UNCONFIGURED
    assert board.count(EventKind.LEVEL) == board.count(EventKind.CLOCK_START) == 0


def test_it_refuses_other_versions_and_unknown_requests(board):
    [reply] = board.send(Frame(Kind.HELLO, 1, version=1).encode())
    assert (reply.version, reply.body) == (2, bytes([Refusal.OTHER_VERSION]))
    assert board.ask(0x33) is Refusal.UNKNOWN_KIND
    assert board.ask(Kind.EXCHANGE, b"\1" * 9) is Refusal.BAD_VALUE


@pytest.mark.parametrize(
    "changes",
    [
        {"update_ticks": 255},
        {"update_ticks": 511},
        {"update_ticks": 4080},
        {"output": 3},
        {"ramp_step": 0},
        {"idle": 32_768},
        {"offset": 32_768},
        {"silence_updates": 65_535},
        {"built_in": True},
        {"tones": VALID.tones * 17},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_a_bad_configuration_is_refused_and_cannot_be_started(board, changes):
    assert board.ask(Kind.CONFIGURE, VALID.pack()) == struct.pack("<HI", 510, 2**24)
    assert board.ask(Kind.CONFIGURE, replace(VALID, **changes).pack()) is Refusal.BAD_VALUE
    assert Status.unpack(board.ask(Kind.START)).state is State.UNCONFIGURED


def test_requests_can_be_repeated_and_readings_stay_until_acknowledged(board):
    board.ask(Kind.CONFIGURE, VALID.pack())
    assert [board.exchange(0, 0, [6000, 7000]).loaded for _ in range(2)] == [2, 2]
    assert board.exchange(0, 3, [9000]).loaded == 2, "an instant that skips one is ignored"
    board.ask(Kind.START)
    board.ask(Kind.START)
    assert board.ask(Kind.CONFIGURE, VALID.pack()) is Refusal.WRONG_STATE
    assert [board.exchange(0, 2).codes.tolist() for _ in range(2)] == [[[256, 256]] * 2] * 2
    assert board.exchange(3, 2).first == 0, "what has not been read cannot be acknowledged"
    assert (board.exchange(1, 2).first, board.exchange(0, 2).first) == (1, 1)
    assert (board.count(EventKind.CLOCK_START), board.count(EventKind.TRIGGER)) == (1, 4)


def test_a_full_queue_takes_no_more(board):
    board.ask(Kind.CONFIGURE, VALID.pack())
    loaded = [board.exchange(0, first, 10_000 + 1000 * np.arange(56)).loaded for first in range(0, 280, 56)]
    assert loaded == [56, 112, 168, 224, 256]


def test_an_instant_that_is_past_or_too_close_is_missed_and_never_triggered(board):
    board.ask(Kind.CONFIGURE, VALID.pack())
    board.exchange(0, 0, [6000, 6400, 8000, 7000, 12_000])
    board.ask(Kind.START)
    assert (board.exchange(0, 5).codes == MISSED_CODE).all(axis=1).tolist() == [False, True, False, True, False]
    assert board.count(EventKind.TRIGGER) == 6


def test_noise_neither_upsets_the_board_nor_counts_as_a_host(board):
    board.ask(Kind.CONFIGURE, VALID.pack())
    board.ask(Kind.START)
    noise = random.Random(1)
    for _ in range(60):
        replies = board.send(noise.randbytes(noise.randrange(1, 700)))
        assert {reply.body for reply in replies} <= {bytes([Refusal.DAMAGED])}
    board.send(b"\0")
    status = board.exchange(0, 0)
    assert (status.state, status.cause) == (State.ENDED, Cause.HOST_SILENT)


def test_intact_frames_with_random_contents_each_get_one_answer(board):
    noise = random.Random(2)
    for number in range(150):
        if number % 30 == 0:
            board.ask(Kind.CONFIGURE, VALID.pack())
        length = noise.choice([0, 8, 22, 32, 4 * noise.randrange(62), noise.randrange(248)])
        board.ask(noise.randrange(7), noise.randbytes(length))
    assert Hello.unpack(board.ask(Kind.HELLO)).board == UNO


def test_the_core_is_plain_c99_that_needs_only_the_board_file(avr_tools, tmp_path):
    export_firmware(tmp_path / "sketch")
    core = [path for path in (tmp_path / "sketch").glob("*.c") if not path.name.startswith("board_")]
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-r", "-nostdlib", "-fno-stack-protector"]
    subprocess.run(["cc", *flags, "-o", tmp_path / "core.o", *core], check=True)
    needed = subprocess.check_output(["nm", "-u", tmp_path / "core.o"], text=True).split()
    assert "board_arm" in needed
    assert all(name.startswith(("board_", "_GLOBAL")) for name in needed if name != "U")
