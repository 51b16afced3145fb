"""Decoding, as configs, lists and tables all use it."""

import pytest

from daq_sampler.config.examples import example_path
from daq_sampler.config.schema import load_config
from daq_sampler.errors import InputError
from daq_sampler.files import text
from daq_sampler.files.text import read_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_a_config_as_editors_save_it(tmp_path, encoding, ending):
    original = "# Prüfstand, 5 µs\n" + example_path("paper").read_text(encoding="ascii", errors="ignore")
    (path := tmp_path / "config.toml").write_bytes(original.replace("\n", ending).encode(encoding))
    assert read_text(path) == original
    assert load_config(path) == load_config(example_path("paper"))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (rb"{\rtf1\ansi", "plain text"),
        ("a = 1\n".encode("utf-16")[:-1], "cut short"),
        (b"a = 1\n\x01\x00\x02 and on", "line 2"),
        (b"SQLite format 3\0", "run file"),
    ],
)
def test_what_is_not_text(tmp_path, content, words):
    (path := tmp_path / "config.toml").write_bytes(content)
    with pytest.raises(InputError, match=words):
        read_text(path)


def test_a_stated_encoding(tmp_path):
    (path := tmp_path / "a.txt").write_bytes("Время".encode("cp1251"))
    assert read_text(path, "cp1251") == "Время"


def test_the_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 5)
    (path := tmp_path / "a.txt").write_text("123456")
    with pytest.raises(InputError, match="NPZ"):
        read_text(path)
