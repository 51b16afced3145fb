import pytest

from tests.runfile.runs import add, writer_at


@pytest.fixture
def small_blocks(monkeypatch):
    """Everything that comes in pieces does so within a few thousand rows."""
    monkeypatch.setattr("daq_sampler.runfile.writer._INSTANTS_PER_BLOCK", 100)
    monkeypatch.setattr("daq_sampler.runfile.writer._TICKS_PER_ROW", 1500)
    monkeypatch.setattr("daq_sampler.runfile.blocks._READINGS_PER_QUERY", 3 * 950)
    monkeypatch.setattr("daq_sampler.runfile.blocks._JOINED_ROWS", 300)


@pytest.fixture
def path(tmp_path, small_blocks):
    writer = writer_at(tmp_path / "a run #1 100%.sqlite")
    add(writer, 0, 1000)
    add(writer, 1000, 4000)
    writer.finish(complete=True, reason="Done.")
    return writer.path
