"""Against a real i-PI, on a UNIX socket in the test's folder or on loopback."""

import socket
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import molecule
from ase.units import Bohr

from ase_aff.cli import main
from tests import lennard_jones

INPUT = """<simulation verbosity="quiet" sockets_prefix="{prefix}">
  <output prefix="run">
    <properties filename="out" flush="1"> [ potential{{electronvolt}} ] </properties>
    <properties filename="virial"> [ virial_md{{ev/ang3}} ] </properties>
    <trajectory filename="pos" format="xyz"> positions{{angstrom}} </trajectory>
    <trajectory filename="sigma" extra_type="uncertainty"> extras </trajectory>
    <trajectory filename="all" extra_type="{extra}"> extras </trajectory>
  </output>
  <total_steps> {steps} </total_steps>
  <ffsocket name="aff" pbc="{pbc}" {socket} </ffsocket>
  <system>
    <initialize nbeads="3">
      <file mode="xyz" {units}> ipi.xyz </file>
      <cell mode="manual" units="angstrom"> {cell} </cell>
      <velocities mode="thermal" units="kelvin"> 300 </velocities>
    </initialize>
    <forces> <force forcefield="aff"/> </forces>
    <ensemble> <temperature units="kelvin"> 300 </temperature> </ensemble>
    <motion mode="dynamics">
      <dynamics mode="nve"> <timestep units="femtosecond"> 0.25 </timestep> </dynamics>
    </motion>
  </system>
</simulation>
"""
UNIX = 'mode="unix"> <address> aff </address>'
START = molecule("CH3CH2OH")[::-1]


@pytest.fixture
def socket_path():
    with tempfile.TemporaryDirectory() as folder:  # pytest's own is too long for a socket's name
        yield Path(folder) / "aff"


@pytest.fixture
def start_ipi(socket_path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    START.write("start.xyz")
    servers = []

    def start(atoms=START, **changes):
        settings = {"steps": 8, "socket": UNIX, "pbc": False, "units": 'units="angstrom"'}
        cell = atoms.cell.array if atoms.pbc.any() else 20 * np.eye(3)
        settings |= {"extra": "forces_uncertainty", "cell": cell.T.ravel().tolist(), **changes}
        atoms.write("ipi.xyz", format="xyz")
        Path("input.xml").write_text(INPUT.format(prefix=f"{socket_path.parent}/", **settings))
        command = [Path(sys.executable).with_name("i-pi"), "input.xml"]
        servers.append(subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
        return servers[-1]

    yield start
    for server in servers:
        server.kill()
        server.wait()


@pytest.fixture
def client(ethanol_model_file, socket_path):
    def run(*options):
        return main(
            ["ipi", str(ethanol_model_file), "start.xyz", *map(str, options or ["--unix", socket_path])]
        )

    return run


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.mark.parametrize("over_tcp_and_wrapped", [False, True])
def test_ipi_gets_each_beads_energy_and_uncertainty(start_ipi, client, ethanol_model, over_tcp_and_wrapped):
    if over_tcp_and_wrapped:
        port, on_the_edge = free_port(), START.copy()
        on_the_edge.translate([10, 10, 0])
        address = f'mode="inet"> <address> 127.0.0.1 </address> <port> {port} </port>'
        server = start_ipi(on_the_edge, socket=address, pbc=True)
        assert client("--host", "127.0.0.1", "--port", port) == 0
    else:
        server = start_ipi()
        assert client() == 0
    assert server.wait(timeout=60) == 0
    beads = [
        ethanol_model.predict(ase.io.read(f"run.pos_{bead}.xyz", ":", format="xyz")) for bead in range(3)
    ]
    assert np.loadtxt("run.out") == pytest.approx(np.mean([bead.energy for bead in beads], axis=0), abs=2e-3)
    for index, bead in enumerate(beads):
        largest = bead.forces_uncertainty.max(axis=(1, 2))
        assert np.loadtxt(f"run.sigma_{index}") == pytest.approx(largest, rel=0.02)
        every_component = np.loadtxt(f"run.all_{index}").reshape(-1, 9, 3)
        assert every_component == pytest.approx(bead.forces_uncertainty, rel=0.02)
    assert np.ptp([bead.energy[-1] for bead in beads]) > 1e-3


def test_ipi_gets_the_dipole_in_atomic_units(start_ipi, socket_path, methanol_model):
    methanol_model.save("methanol.aff")
    molecule("CH3OH").write("methanol.xyz")
    server = start_ipi(molecule("CH3OH"), extra="dipole")
    assert main(["ipi", "methanol.aff", "methanol.xyz", "--unix", str(socket_path)]) == 0
    assert server.wait(timeout=60) == 0
    expected = methanol_model.predict(ase.io.read("run.pos_1.xyz", ":", format="xyz")).dipole
    assert np.loadtxt("run.all_1").reshape(-1, 3) * Bohr == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("start_format", ["extxyz", "xyz"])
def test_ipi_gets_the_virial_of_the_cell_that_it_sends(
    start_ipi, socket_path, lennard_jones_method, start_format
):
    lennard_jones.model_of().save("crystal.aff")
    atoms = lennard_jones.crystals(2)[1].copy()
    atoms.set_cell(atoms.cell.standard_form()[0], scale_atoms=True)
    atoms.write("crystal.xyz", format=start_format)  # plain xyz has no cell
    atoms.set_cell(0.98 * atoms.cell, scale_atoms=True)
    server = start_ipi(atoms, pbc=True, steps=1)
    assert main(["ipi", "crystal.aff", "crystal.xyz", "--unix", str(socket_path)]) == 0
    assert server.wait(timeout=60) == 0
    exact = lennard_jones.labelled(atoms)
    assert np.loadtxt("run.out")[0] == pytest.approx(exact.get_potential_energy(), abs=1e-3)
    xx, yy, zz, xy, xz, yz = np.loadtxt("run.virial")[0] / 3  # i-PI sums it over the beads
    assert [xx, yy, zz, yz, xz, xy] == pytest.approx(-exact.get_stress(), abs=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"atoms": molecule("H2O")}, "i-PI sent 3 atoms, but the model is for the 9"),
        ({"atoms": molecule("CH3CH2OH")}, "in the starting file's order"),
        ({"units": ""}, 'units="angstrom"'),
        ({"socket": UNIX + "<batch_size> 3 </batch_size>"}, "Remove batch_size"),
    ],
)
def test_a_server_that_is_set_up_wrongly(start_ipi, client, capsys, changes, message):
    start_ipi(**changes)
    assert client() == 1
    assert message in capsys.readouterr().err


def test_a_server_that_goes_away(start_ipi, client, capsys):
    server = start_ipi(steps=10_000)

    def kill_once_running():
        while server.poll() is None and not (
            Path("run.out").exists() and Path("run.out").stat().st_size > 200
        ):
            time.sleep(0.02)
        server.kill()

    threading.Thread(target=kill_once_running, daemon=True).start()
    assert client() == 1
    assert "i-PI went away" in capsys.readouterr().err


def test_a_server_that_never_comes(start_ipi, client, socket_path, capsys):
    assert client("--unix", socket_path, "--wait", 0.3) == 1
    assert f"Cannot reach i-PI at {socket_path}" in capsys.readouterr().err
