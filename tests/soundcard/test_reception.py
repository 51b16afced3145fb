"""The round trip and the faults of a stream, from its samples alone."""

import re

import pytest

from tests.soundcard.streams import TONES_HZ, cough, crackle, receive, room, silence, slip, wire, zeros


@pytest.mark.parametrize("round_trip_s", [0.0, 0.0213125, 0.347, 1.0])
def test_a_wire_gives_the_round_trip_to_the_frame(round_trip_s):
    got = receive(TONES_HZ["whole band"], wire, round_trip_s=round_trip_s)
    assert (got.round_trip_s, got.sound_s, got.dropout) == (pytest.approx(round_trip_s, abs=1e-9), 0.5, None)


@pytest.mark.parametrize("tones", TONES_HZ)
def test_a_room_gives_it_to_within_the_tones_tail(tones):
    got = receive(TONES_HZ[tones], room, round_trip_s=0.7, clock_error=1e-4)
    assert (got.round_trip_s, got.sound_s, got.dropout) == (pytest.approx(0.7, abs=0.025), 0.5, None)


def test_the_noise_after_a_streams_first_zeros_is_not_taken_for_the_tones():
    got = receive(TONES_HZ["whole band"], lambda *a: zeros(wire(*a), 0, 24_000), round_trip_s=0.7)
    assert got.round_trip_s == pytest.approx(0.7, abs=1e-9)


def test_tones_that_never_come_have_no_round_trip():
    got = receive(TONES_HZ["whole band"], lambda played, rng: wire(0 * played, rng))
    assert (got.round_trip_s, got.sound_s, got.dropout) == (None, 0.5, None)


@pytest.mark.parametrize("path", [wire, room])
@pytest.mark.parametrize(
    ("fault", "frames", "words"),
    [
        (zeros, 8, "170 µs of zeros into u"),
        (zeros, 480, "10 ms of zeros into u"),
        (silence, 480, "u fell silent|µs of zeros into u"),
        (slip, 1, "21 µs late"),
        (slip, -48, "1 ms early"),
        (slip, 1024, "21 ms late"),
    ],
)
def test_a_fault_is_named_and_no_row_from_it_on_is_handed_over(path, fault, frames, words):
    got = receive(TONES_HZ["whole band"], path, fault=fault, frames=frames, at_s=0.3)
    assert re.search(words, got.dropout)  # the noise in a silence may round to a few zeros
    assert got.dropout.startswith(("0.29 s into", "0.30 s into", "0.31 s into"))
    assert 0.25 < got.sound_s <= 0.3


@pytest.mark.parametrize("tones", TONES_HZ)
def test_zeros_in_every_block_are_a_fault_though_no_segment_is_calm(tones):
    assert "of zeros" in receive(TONES_HZ[tones], wire, fault=crackle, frames=48).dropout


def test_a_silence_is_found_behind_a_rooms_echoes():
    def interrupted(played, rng):
        played[20_000:26_000] = 0
        return room(played, rng)

    assert "fell silent" in receive(TONES_HZ["whole band"], interrupted).dropout


@pytest.mark.parametrize("tones", TONES_HZ)
@pytest.mark.parametrize("path", [wire, room])
def test_a_cough_is_no_fault_even_between_two_crystals(path, tones):
    assert receive(TONES_HZ[tones], path, fault=cough, frames=2400, clock_error=-8e-5).dropout is None


@pytest.mark.parametrize(
    "plant",
    [
        lambda played: played.clip(-0.05, 0.05),
        lambda played: played - played.clip(-0.02, 0.02),
    ],
    ids=["saturation", "dead zone"],
)
@pytest.mark.parametrize("tones", ["whole band", "bass"])
def test_a_plant_that_rests_is_no_fault(plant, tones):
    assert receive(TONES_HZ[tones], lambda played, rng: plant(played)).dropout is None


@pytest.mark.parametrize("tones", ["whole band", "bass"])
def test_a_diode_is_no_fault(tones):
    assert receive(TONES_HZ[tones], lambda played, rng: wire(played.clip(0), rng)).dropout is None
