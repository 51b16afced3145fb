"""The host's frame parser."""

import tracemalloc

from hypothesis import given, strategies as st

from daq_drivers.mcu.protocol import Frame, FrameParser

octets = st.integers(0, 255)
frames = st.builds(Frame, octets, octets, st.binary(max_size=247), octets)


def crc32_bit_by_bit(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xEDB88320 if crc & 1 else 0)
    return crc ^ 0xFFFFFFFF


def test_a_frame_is_as_the_specification_shows_it():
    crc = crc32_bit_by_bit(b"\x02\x01\x00").to_bytes(4, "little")
    assert Frame(1, 0).encode() == b"\x00\x03\x02\x01\x05" + crc + b"\x00"


@given(st.lists(st.binary(max_size=600), max_size=8))
def test_arbitrary_bytes_give_no_frame_and_do_not_stop_the_next(chunks):
    parser = FrameParser()
    assert [frame for chunk in chunks for frame in parser.feed(chunk)] == []
    assert parser.feed(Frame(4, 7, b"\0abc").encode()) == [Frame(4, 7, b"\0abc")]


@given(st.lists(st.tuples(st.binary(max_size=300), frames), max_size=5), st.integers(1, 300))
def test_frames_are_found_between_noise_however_the_stream_is_cut(parts, size):
    stream, parser = b"".join(noise + frame.encode() for noise, frame in parts), FrameParser()
    found = [frame for first in range(0, len(stream), size) for frame in parser.feed(stream[first : first + size])]
    assert found == [frame for _, frame in parts]


@given(frames, st.lists(st.tuples(st.integers(0, 300), st.integers(0, 3), st.binary(max_size=3)), max_size=4))
def test_a_damaged_frame_is_never_taken_for_another(frame, edits):
    stream = bytearray(frame.encode())
    for place, dropped, inserted in edits:
        place %= len(stream) + 1
        stream[place : place + dropped] = inserted
    assert FrameParser().feed(bytes(stream)) in ([], [frame])


def test_a_stream_without_zeros_takes_no_memory():
    parser = FrameParser()
    tracemalloc.start()
    for _ in range(2000):
        parser.feed(b"\x55" * 1000)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 200_000
