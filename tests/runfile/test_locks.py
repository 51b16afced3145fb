import os
import unicodedata
from pathlib import Path

import pytest

from daq_sampler import InputError
from daq_sampler.files.locks import exclusive_file

NAME = "Résumé.sqlite"


@pytest.mark.parametrize("spelling", [NAME, NAME.upper(), unicodedata.normalize("NFD", NAME), f"folder/../{NAME}"])
def test_every_spelling_of_a_file_has_one_lock(tmp_path, monkeypatch, spelling):
    monkeypatch.chdir(tmp_path)
    Path("folder").mkdir()
    with exclusive_file(tmp_path / NAME, InputError("first")):
        with pytest.raises(InputError, match="second"), exclusive_file(Path(spelling), InputError("second")):
            pass
        with exclusive_file(Path("folder", NAME), InputError("another file")):
            pass


@pytest.mark.skipif(os.name == "nt", reason="making a link takes a privilege")
@pytest.mark.parametrize("name", ["link", "target"])
def test_a_link_stays_locked_when_the_run_replaces_it(tmp_path, name):
    (tmp_path / "link").symlink_to(tmp_path / "target")
    with exclusive_file(tmp_path / "link", InputError("first")):
        (tmp_path / "link").unlink()
        with pytest.raises(InputError, match="second"), exclusive_file(tmp_path / name, InputError("second")):
            pass
