import pytest

from daq_sampler.jobs.rig.run import run
from tests.feedback.stages import stage_config
from tests.support import paper_config
from tests.view.rigs import resonant_config


@pytest.fixture(scope="session")
def paper_run(tmp_path_factory):
    return run(paper_config(design={"method": "random"}), path=tmp_path_factory.mktemp("view") / "paper.sqlite")


@pytest.fixture(scope="session")
def resonant_run(tmp_path_factory):
    return run(resonant_config(), path=tmp_path_factory.mktemp("view") / "resonant.sqlite")


@pytest.fixture(scope="session")
def stage_run(tmp_path_factory):
    return run(stage_config(), path=tmp_path_factory.mktemp("view") / "stage.sqlite")
