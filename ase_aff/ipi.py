"""A client that computes forces for i-PI.

ASE's SocketClient cannot wait for the server, send extras or tell a finished run from a lost one, so only
its wire protocol is used.
"""

import json
import logging
import socket
import time
from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.calculators.socketio import IPIProtocol, actualunixsocketname
from ase.stress import voigt_6_to_full_3x3_stress
from ase.units import Bohr

from ase_aff.calculator import AFFCalculator
from ase_aff.errors import AFFError
from ase_aff.geometry.geometries import copy_geometry
from ase_aff.geometry.neighbours import nearest_distances
from ase_aff.models.model import Model, parts_of
from ase_aff.models.prediction import is_unsure
from ase_aff.wording import in_milli

logger = logging.getLogger(__name__)

# A UNIX socket's name in i-PI's input, or its path; or a host and a port.
Address = str | tuple[str, int]

_RETRY_SECONDS = 0.2
_FAR = 8.0  # Å, beyond any atom's nearest neighbour


@dataclass
class Tally:
    """What was computed, over all beads."""

    threshold: float
    calls: int = 0
    unsure_calls: int = 0
    largest_uncertainty: float = 0.0


def serve(model: Model, start: Atoms, address: Address, *, wait_seconds: float) -> Tally:
    """Answer i-PI until it ends the run. i-PI sends no elements, so `start` gives them, in i-PI's order."""
    domain = parts_of(model).domain
    atoms = copy_geometry(start, domain.unwrap(start), cell=domain.keeps_cell)
    atoms.calc = AFFCalculator(model)
    atoms.get_forces()  # refuse the wrong molecule, and load the compiled code, before i-PI waits on us
    tally = Tally(model.validation.threshold)
    with _connect(address, wait_seconds) as connection:
        try:
            _converse(IPIProtocol(connection), atoms, tally)
        except OSError as error:
            raise AFFError(
                f"i-PI went away without ending the run, after {tally.calls} force calls. Look in its output "
                "for the cause, start it again from its RESTART or checkpoint file, and run this again."
            ) from error
    return tally


def _connect(address: Address, wait_seconds: float) -> socket.socket:
    if isinstance(address, str) and "/" not in address:
        address = actualunixsocketname(address)
    name = address if isinstance(address, str) else "{}:{}".format(*address)
    deadline = time.monotonic() + wait_seconds
    logger.info("Waiting for i-PI at %s", name)
    while True:
        is_unix = isinstance(address, str)
        connection = socket.socket(socket.AF_UNIX if is_unix else socket.AF_INET)
        try:
            if not is_unix:
                # The protocol's many small messages would otherwise wait 40 ms for each other.
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.settimeout(wait_seconds)
            connection.connect(address)
        except OSError as error:
            connection.close()
            is_not_up_yet = isinstance(error, FileNotFoundError | ConnectionError)
            if not is_not_up_yet or time.monotonic() > deadline:
                raise AFFError(
                    f"Cannot reach i-PI at {name}: {error.strerror or error}. Start i-PI, check the address "
                    "against <ffsocket> in its input, or wait longer with --wait."
                ) from error
            time.sleep(_RETRY_SECONDS)
        else:
            connection.settimeout(None)
            logger.info("Connected")
            return connection


def _converse(protocol: IPIProtocol, atoms: Atoms, tally: Tally) -> None:
    status = "NEEDINIT"
    while (message := _next_message(protocol)) != "EXIT":
        if message == "STATUS":
            protocol.sendmsg(status)
        elif message == "INIT":
            if b"batch_size" in protocol.recvinit()[1].tobytes():
                raise AFFError("i-PI wants to send beads in batches. Remove batch_size from its <ffsocket>.")
            status = "READY"
        elif message == "POSDATA":
            if not tally.calls:  # or atoms in another order would pass for a distorted step of a run
                atoms.calc = AFFCalculator(atoms.calc.model)
            _receive_geometry(protocol, atoms, check_unit=not tally.calls)
            _calculate(atoms)
            status = "HAVEDATA"
        elif message == "GETFORCE":
            results = atoms.calc.results
            notes = _extras(results, tally)
            # The one extra that i-PI reads, in its own units.
            if "dipole" in atoms.calc.implemented_properties:
                notes["dipole"] = (atoms.get_dipole_moment() / Bohr).tolist()
            extras = np.frombuffer(json.dumps(notes).encode(), dtype=np.byte)
            virial = -atoms.cell.volume * voigt_6_to_full_3x3_stress(results.get("stress", np.zeros(6)))
            protocol.sendforce(results["energy"], results["forces"], virial, extras)
            status = "READY"
        else:
            raise AFFError(
                f"The server sent {message!r}, which this client does not know. Check that the address is "
                "i-PI's, and that the mode of its <ffsocket> is unix or inet."
            )


def _next_message(protocol: IPIProtocol) -> str:
    try:
        return protocol.recvmsg()
    except UnicodeDecodeError as error:
        return error.object.decode(errors="replace")


def _receive_geometry(protocol: IPIProtocol, atoms: Atoms, check_unit: bool) -> None:
    domain = parts_of(atoms.calc.model).domain
    try:
        cell, _, positions = protocol.recvposdata()
    except AssertionError as error:  # ASE asserts that what it receives is finite
        raise AFFError(
            "i-PI sent NaN positions or a NaN cell. Check its <cell> and its time step."
        ) from error
    if len(positions) != len(atoms):
        subject = "the starting geometry has" if domain.keeps_cell else "the model is for"
        raise AFFError(
            f"i-PI sent {len(positions)} atoms, but {subject} the {len(atoms)} of "
            f"{atoms.get_chemical_formula()}. Give i-PI and this command the same starting geometry."
        )
    spacing = _spacing(atoms) if check_unit else _FAR
    fractions = positions @ np.linalg.inv(cell)
    if domain.keeps_cell:
        # i-PI's cell repeats along all axes, but the starting geometry may say that one is open.
        atoms.cell, atoms.pbc = cell, atoms.pbc if atoms.pbc.any() else True
    elif np.abs(fractions).max() <= 0.5 + 1e-9 and np.ptp(fractions, axis=0).max() > 0.5:
        # With pbc="true" i-PI folds atoms into a cell around the origin, which can split the molecule.
        positions = domain.unwrap(Atoms(atoms.numbers, positions, cell=cell, pbc=True))
    atoms.positions = positions
    if spacing < _FAR and not 0.7 < (ratio := _spacing(atoms) / spacing) < 1.5:
        raise AFFError(
            f"The geometry that i-PI sent is {ratio:.2f} times the size of the starting one. i-PI reads a "
            'plain xyz file and a <cell> in bohr: write <file mode="xyz" units="angstrom"> in its input.'
        )


def _spacing(atoms: Atoms) -> float:
    """The typical distance from an atom to its nearest neighbour."""
    return float(np.median(nearest_distances(atoms, _FAR)))


def _calculate(atoms: Atoms) -> None:
    try:
        atoms.get_forces()
    except AFFError as error:
        raise type(error)(
            f"Cannot use the geometry that i-PI sent; are its atoms in the starting file's order? {error}"
        ) from None


def _extras(results: dict, tally: Tally) -> dict[str, float | list[float]]:
    """One bead's uncertainties in eV and Å, for i-PI to write out. Counts the call."""
    largest = float(results["forces_uncertainty"].max())
    tally.calls += 1
    tally.largest_uncertainty = max(tally.largest_uncertainty, largest)
    if is_unsure(largest, results["touches_wall"], tally.threshold):
        tally.unsure_calls += 1
        if tally.unsure_calls == 1:
            logger.warning(
                "The model is unsure at force call %d: its uncertainty is %s meV/Å.",
                tally.calls,
                in_milli(largest),
            )
    return {
        "uncertainty": largest,
        "energy_uncertainty": results["energy_uncertainty"],
        "forces_uncertainty": results["forces_uncertainty"].ravel().tolist(),
        "touches_wall": int(results["touches_wall"]),
    }
