import pytest

from tests.runfile.kills import kill_once


@pytest.mark.parametrize("delay_s", [0.01, 0.17, 0.33, 0.5])
def test_a_kill_loses_nothing_that_was_acknowledged(tmp_path, delay_s):
    acknowledged, found, _ = kill_once(tmp_path, delay_s)
    assert acknowledged <= found
