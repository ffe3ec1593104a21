import pytest

import ase_aff
from tests.support import xtb_frames


@pytest.fixture(scope="session")
def ethanol_frames():
    """Sixty frames at 500 K. Every test sees the same objects, so change only copies."""
    return xtb_frames("ethanol", 60)


@pytest.fixture(scope="session")
def ethanol_model(ethanol_frames):
    """The default model of the first forty frames, which leaves twenty to test on."""
    return ase_aff.train(ethanol_frames[:40])


@pytest.fixture(scope="session")
def ethanol_model_file(ethanol_model, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "ethanol.aff"
    ethanol_model.save(path)
    return path
