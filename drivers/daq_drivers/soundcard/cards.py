"""Loading PortAudio, and finding a card by its name, since cards change their numbers."""

import importlib
import shutil
from dataclasses import dataclass
from typing import Any, Literal

from daq_sampler.acquisition.driver import FoundDevice
from daq_sampler.errors import DeviceError

_INSTALL_COMMANDS = {
    "apt-get": "sudo apt-get install libportaudio2",
    "dnf": "sudo dnf install portaudio",
    "pacman": "sudo pacman -S portaudio",
    "zypper": "sudo zypper install libportaudio2",
}
_IN_WHEEL = "python -m pip install --force-reinstall sounddevice"  # on Windows and macOS the wheel holds PortAudio
# Windows lists each card under several APIs. The older ones resample without a word.
_PREFERRED_API = "WASAPI"


@dataclass(frozen=True)
class Card:
    index: int
    name: str
    host_api: str
    inputs: int
    outputs: int
    usual_rate_hz: float


def library() -> Any:
    try:
        return importlib.import_module("sounddevice")
    except (ImportError, OSError) as error:
        commands = [command for manager, command in _INSTALL_COMMANDS.items() if shutil.which(manager)]
        command = commands[0] if commands and isinstance(error, OSError) else _IN_WHEEL
        raise DeviceError(f"A sound card needs PortAudio, which did not load ({error}). Run: {command}") from error
    except Exception as error:  # the import starts PortAudio, and the class of its errors is lost with it
        raise DeviceError(f"PortAudio did not start ({error}). Check that the computer's sound works.") from error


def all_cards(sounddevice: Any) -> list[Card]:
    apis = sounddevice.query_hostapis()
    return [
        Card(
            index,
            each["name"],
            apis[each["hostapi"]]["name"],
            each["max_input_channels"],
            each["max_output_channels"],
            each["default_samplerate"],
        )
        for index, each in enumerate(sounddevice.query_devices())
    ]


def discover() -> list[FoundDevice]:
    return [
        FoundDevice(card.name, f"{card.inputs} in, {card.outputs} out, {card.usual_rate_hz:g} Hz, {card.host_api}")
        for card in all_cards(library())
    ]


def choose(sounddevice: Any, name: str | None, playback_name: str | None, host_api: str | None) -> tuple[Card, Card]:
    """The cards that record and play. One stream takes both from one host API. No name means the API's default."""
    cards, apis = all_cards(sounddevice), sounddevice.query_hostapis()
    allowed = [api for api in apis if (host_api or "").casefold() in api["name"].casefold()]
    if not allowed:
        names = ", ".join(api["name"] for api in apis) or "none"
        raise DeviceError(f"driver.host_api: there is no {host_api!r}. This computer has: {names}.")
    playback_key = "playback_device" if playback_name else "device"
    for api in sorted(allowed, key=lambda api: _PREFERRED_API not in api["name"]):
        recording = _matches(cards, api, "input", name)
        playing = _matches(cards, api, "output", playback_name or name)
        if recording and playing:
            return _only(recording, "device"), _only(playing, playback_key)
    wanted = " and ".join(repr(each) for each in (name, playback_name) if each) or "the default card"
    raise DeviceError(
        f"driver.device: nothing both records and plays as {wanted}. 'daq-sampler devices' lists the names; if the "
        "card that plays has another, give it as driver.playback_device."
    )


def _matches(cards: list[Card], api: dict[str, Any], side: Literal["input", "output"], name: str | None) -> list[Card]:
    able = [card for card in cards if card.host_api == api["name"] and getattr(card, f"{side}s")]
    if name is None:
        return [card for card in able if card.index == api[f"default_{side}_device"]]
    partly = [card for card in able if name.casefold() in card.name.casefold()]
    return [card for card in partly if card.name.casefold() == name.casefold()] or partly


def _only(matches: list[Card], key: str) -> Card:
    if len(matches) > 1:
        names = ", ".join(repr(card.name) for card in matches)
        raise DeviceError(f"driver.{key}: that is part of several names: {names}. Give more of the name.")
    return matches[0]
