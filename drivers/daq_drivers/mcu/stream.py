"""The thread that keeps instants flowing to the board and readings flowing back."""

import queue
import threading
import time

import numpy as np

from daq_drivers.mcu.board import HORIZON_TICKS, SILENCE_S, TICK_S, UNO
from daq_drivers.mcu.link import Link
from daq_drivers.mcu.program import Program
from daq_drivers.mcu.protocol import BATCH, MISSED_CODE, MISTIMED_CODE, Cause, Kind, State, Status, pack_exchange
from daq_sampler.arrays import Ints
from daq_sampler.data.samples import Samples
from daq_sampler.errors import DeviceError

_POLL_S = 0.1
# A sound board mistimes nothing. For about ten conversions that it catches, one is too close to its instant to tell,
# so these limits keep such readings to about one in a thousand.
_MOST_MISTIMED_SHARE, _TOLERATED_MISTIMED = 0.01, 10


def bring_to_rest(link: Link) -> State:
    """End whatever the board is playing, and return when it has ramped down."""
    status = link.status(Kind.STOP)
    while not status.at_rest:
        status = link.status(Kind.EXCHANGE, pack_exchange(status.first, 0, np.empty(0, np.int64)))
    return status.state


class Stream:
    """One run of a configured board. If `read` is not called for `unread_limit_s`, the run is ended."""

    def __init__(self, link: Link, program: Program, unread_limit_s: float) -> None:
        self._link, self._program, self._unread_limit_s = link, program, unread_limit_s
        self._loaded = self._received = self._delivered = self._now_tick = self._mistimed = 0
        self._arrivals: queue.SimpleQueue[Ints | Exception] = queue.SimpleQueue()
        self._failure: Exception | None = None
        self._not_idle: DeviceError | None = None
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._work, name="serial", daemon=True)
        self._read_at_s = 0.0

    def preload(self) -> None:
        """Fill the board's queue before its clock starts."""
        for _ in range(0, min(UNO.slots, len(self._program.ticks)), BATCH):
            self._exchange()

    def start(self) -> None:
        self._read_at_s = time.monotonic()
        self._thread.start()

    def read(self) -> Samples | None:
        self._read_at_s = time.monotonic()
        blocks: list[Ints] = []
        while self._failure is None:
            try:
                arrival = self._arrivals.get(block=not blocks, timeout=_POLL_S)
            except queue.Empty:
                break
            if isinstance(arrival, Exception):
                self._failure = arrival
            else:
                blocks.append(arrival)
        if blocks:
            samples = self._program.samples(self._delivered, np.concatenate(blocks))
            self._delivered += len(samples)
            return samples
        if self._failure:
            raise self._failure
        return None

    def stop(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()
        if self._not_idle:
            raise self._not_idle

    def _work(self) -> None:
        try:
            if not self._stopping.is_set():
                self._link.status(Kind.START)
                self._sample()
        except Exception as error:
            self._arrivals.put(error)
        try:
            if bring_to_rest(self._link) is State.UNCONFIGURED:
                # It has restarted and forgotten the idle level, while a DAC keeps the last level it was given.
                self._link.ask(Kind.CONFIGURE, self._program.configuration.pack())
        except DeviceError:
            if self._program.configuration.tones:
                self._not_idle = DeviceError(
                    f"the board on {self._link.name} could not be told to stop. If it has power, it ramps down by "
                    f"itself after {SILENCE_S:g} s"
                )

    def _sample(self) -> None:
        while not self._stopping.is_set():
            if (unread_s := time.monotonic() - self._read_at_s) > self._unread_limit_s:
                raise DeviceError(f"Samples were not collected for {unread_s:.0f} s, so the board was stopped.")
            status = self._exchange()
            self._check_conversions(status.codes)
            if status.state is not State.RUNNING and len(status.codes) < BATCH:
                self._account_for_the_rest(status.cause)
                return

    def _exchange(self) -> Status:
        body = pack_exchange(self._received, self._loaded, self._next_ticks())
        status = self._link.status(Kind.EXCHANGE, body)
        if status.state is State.UNCONFIGURED:
            raise DeviceError(
                f"The board on {self._link.name} restarted during the run. Check its power, and that the output "
                "draws no more than 20 mA."
            )
        in_range = ((status.codes < 2**UNO.adc_bits) | np.isin(status.codes, (MISSED_CODE, MISTIMED_CODE))).all()
        end = status.first + len(status.codes)
        if status.first != self._received or not end <= status.loaded <= len(self._program.ticks) or not in_range:
            raise DeviceError(
                f"The firmware on {self._link.name} sent readings that were not asked for. {self._link.reflash}"
            )
        self._loaded, self._received = status.loaded, end
        self._now_tick += (status.now_tick - self._now_tick) % 2**32
        if len(status.codes):
            self._arrivals.put(status.codes)
        return status

    def _check_conversions(self, codes: Ints) -> None:
        self._mistimed += int((codes == MISTIMED_CODE).sum())
        readings = 2 * self._received
        if self._mistimed > max(_TOLERATED_MISTIMED, _MOST_MISTIMED_SHARE * readings):
            raise DeviceError(
                f"On the board on {self._link.name}, {self._mistimed} of {readings} conversions did not end when "
                "their instants imply, so the times of the others cannot be trusted. Upload an unchanged sketch to "
                "a genuine ATmega328P. If that is what you have, repeat the run with --log FILE and report it."
            )

    def _next_ticks(self) -> Ints:
        room = 0 if self._program.configuration.built_in else self._received + UNO.slots - self._loaded
        ticks = self._program.board_ticks(self._loaded, self._loaded + min(room, BATCH))
        return ticks[ticks < self._now_tick + HORIZON_TICKS]

    def _account_for_the_rest(self, cause: Cause) -> None:
        left = len(self._program.ticks) - self._received
        if left and cause is Cause.FINISHED:
            # The window closed before these instants reached the board.
            self._arrivals.put(np.full((left, 2), MISSED_CODE))
        elif left and cause is Cause.OVERRUN:
            raise DeviceError(
                f"The board on {self._link.name} could not work out its output in time, and ended the run. "
                "Use fewer tones."
            )
        elif left:
            time_s = (self._now_tick - self._program.configuration.window_tick) * TICK_S
            raise DeviceError(
                f"The board heard nothing from this computer for {SILENCE_S:g} s, and ended the run before "
                f"{time_s:.3g} s. Check the cable, and keep the computer from sleeping."
            )
