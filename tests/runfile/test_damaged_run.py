import numpy as np
import pytest

from daq_sampler import estimate, export, run
from tests.runfile.runs import execute
from tests.support import quick_config, quick_response


@pytest.mark.parametrize("source", ["measured", "commanded"])
def test_the_rest_of_a_damaged_run_is_estimated_and_exported(tmp_path, small_blocks, source):
    config = quick_config(sampling={"samples": 1000}, estimation={"input": source})
    path = run(config, path=tmp_path / "r.sqlite").path
    execute(path, "UPDATE blocks SET crc32 = crc32 + 1 WHERE first <= 500 AND 500 < first + count")
    assert "[damaged]" in " ".join(export(path, tmp_path / "r.npz"))
    with np.load(tmp_path / "r.npz") as table:
        assert (len(table["y"]), np.isnan(table["y"][500])) == (1000, True)
    for result in (estimate(path), estimate(path, plain=True), estimate(tmp_path / "r.npz")):
        assert "damaged" in [warning.code for warning in result.warnings]
        assert result.response[0] == pytest.approx(quick_response(result.frequencies_hz))
