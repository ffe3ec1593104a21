import numpy as np
import pytest

import ase_aff
from ase_aff.cli import main
from ase_aff.models.conservative import fitting
from ase_aff.models.methods import METHODS
from tests import lennard_jones
from tests.reactions import formic_acid, hcn
from tests.support import with_dipoles, xtb_frames

pytest_plugins = ["tests.skips"]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One process runs each file, and all those that use a finished run, so that no fixture is made twice."""
    sharing = {item.path for item in items if {"hcn_run", "formic_acid_run"} & set(item.fixturenames)}
    for item in items:
        item.add_marker(pytest.mark.xdist_group("runs" if item.path in sharing else item.path.stem))
    # While the first process compiles the numerical code, the second reads files, and then finds it cached.
    first = items[0].path if items else None
    items.sort(key=lambda item: (item.path != first, item.path.parent.name not in ("data", "molecule")))


@pytest.fixture
def quick_fits(monkeypatch):
    """A quarter of the tuning, for tests that are not about accuracy."""
    usual = fitting.schedule

    def shorter(*arguments, **options):
        return [
            stage._replace(steps=stage.steps // 4, rate=2 * stage.rate)
            for stage in usual(*arguments, **options)
        ]

    monkeypatch.setattr(fitting, "schedule", shorter)


@pytest.fixture
def lennard_jones_method(monkeypatch):
    """Puts a fixed pair potential in the local method's place, for `train` and `load`."""
    monkeypatch.setitem(METHODS, "local", lennard_jones.METHOD)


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


@pytest.fixture(scope="session")
def methanol_model():
    """A model with dipoles, of the first forty of fifty frames."""
    return ase_aff.train(with_dipoles(xtb_frames("methanol", 50)[:40]))


@pytest.fixture(scope="session")
def hcn_run(tmp_path_factory):
    """The folder of a run from HCN to HNC, beside the files of both. The product's atoms are reordered."""
    home = tmp_path_factory.mktemp("hcn")
    hcn(0).write(home / "hcn.xyz")
    hcn(np.pi)[[2, 0, 1]].write(home / "hnc.xyz")
    options = [
        "--product",
        str(home / "hnc.xyz"),
        "--reference",
        "xtb",
        "--labels",
        "50",
        "-d",
        str(home / "run"),
    ]
    assert main(["learn", str(home / "hcn.xyz"), *options]) == 0
    return home / "run"


@pytest.fixture(scope="session")
def formic_acid_run(tmp_path_factory):
    """The result of learning formic acid's conformers."""
    return ase_aff.learn(
        formic_acid(), "xtb", conformers=True, labels=40, directory=tmp_path_factory.mktemp("acid")
    )
