"""A level of theory in PySCF is what its name says, and a reference's warnings reach the user."""

import json
import warnings

import pytest
from ase import Atoms, units
from ase.build import molecule
from ase.calculators.emt import EMT
from pyscf import dft, gto

from ase_aff import AFFError, AFFWarning, PySCFReference, label
from tests.learning.stand_ins import rattled

HYDROGEN = Atoms("H2", [[0, 0, 0], [0, 0, 0.8]])


def pyscf_solver(**settings):
    return dft.RKS(gto.M(atom="H 0 0 0; H 0 0 0.8", verbose=0, **settings))


def test_wb97x_d4_is_the_published_one_and_never_joins_labels_of_the_other(tmp_path):
    reference, output = PySCFReference(functional="wB97X-D4", basis="6-31g"), tmp_path / "out.xyz"
    (frame,) = label(HYDROGEN, reference, output=output).frames
    published = pyscf_solver(basis="6-31g").set(xc="wb97x_v", nlc=False, disp="d4:wb97x")
    assert frame.get_potential_energy() == pytest.approx(published.kernel() * units.Hartree, abs=1e-6)

    file = tmp_path / "out.xyz.run" / "run.json"
    older = json.loads(file.read_text()) | {"reference": "PySCF wb97x-d4/6-31g, charge 0, multiplicity 1"}
    file.write_text(json.dumps(older))
    with pytest.raises(AFFError, match="another level of theory"):
        label(HYDROGEN, reference, output=output)


@pytest.mark.parametrize("name", ["r2SCAN-3c", "b97_3c"])
def test_a_3c_method_runs_in_its_own_basis(name, tmp_path):
    energy = PySCFReference(functional=name)._calculate(HYDROGEN, tmp_path).energy
    assert energy == pytest.approx(pyscf_solver().dft3c(name).kernel() * units.Hartree, abs=1e-6)


@pytest.mark.parametrize(
    ("functional", "message"),
    [
        ("r2scan-3c", "defined in the basis def2-mtzvpp"),
        ("wb97x-3c", "defined in the basis grimme vdzp"),
        ("wb97x-2", "minus another"),
        ("scan-vv10", "minus another"),
        ("scan_rvv10", "without the dispersion term"),
        ("wb97m-v-d4", "counted twice"),
        ("wb97x-d3zero", "parameters of another functional"),
        ("wb97x-d3bjatm", "parameters of another functional"),
    ],
)
def test_a_name_that_pyscf_would_take_for_something_else_is_refused(functional, message):
    with pytest.raises(AFFError, match=message):
        PySCFReference(functional=functional, basis="def2-svp")._check(HYDROGEN)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "functional",
    ["hf-d3bj", "svwn", "lda,", "m06-2x", "cam-b3lyp-d3bj", "wb97x", "wb97x-d3bj", "wb97m-v", "b3lyp-.1*hf"],
)
def test_a_sound_name_is_taken_without_a_word(functional):
    assert (
        PySCFReference(functional=functional)._check(HYDROGEN).startswith(f"PySCF {functional}/def2-svp, ch")
    )


def test_exchange_alone_is_not_taken_for_the_lda_in_silence():
    with pytest.warns(UserWarning, match="lda has no correlation"):
        PySCFReference(functional="lda")._check(HYDROGEN)


def test_what_pyscf_logs_as_a_warning_comes_back_from_the_worker(tmp_path):
    reference = PySCFReference(functional="hf", basis="sto-3g", solvent="water")
    with pytest.warns(AFFWarning, match="The reference warns: PCM is an experimental") as said:
        label(molecule("NH2"), reference, output=tmp_path / "out.xyz")
    assert not any("HOMO" in str(one.message) for one in said)  # which it says of every radical's first guess
    assert "experimental" in (tmp_path / "out.xyz.run" / "run.log").read_text()


def test_a_calculator_s_warning_is_given_once(tmp_path):
    class Doubtful(EMT):
        def calculate(self, atoms, *more):
            warnings.warn(f"The residual is {atoms.positions[0, 0]:.3e}.", stacklevel=1)
            super().calculate(atoms, *more)

    with pytest.warns(AFFWarning, match="The residual is") as said:
        label(rattled(3), Doubtful, output=tmp_path / "out.xyz", workers=2)
    assert len([one for one in said if "residual" in str(one.message)]) == 1
