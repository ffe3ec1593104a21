"""One rule for the k-points of all of a run's cells.

A mesh that is rounded afresh for each cell flips under a small strain, which is a step in the energy. So a
cell keeps the mesh of an earlier one of about its size, and only a new size gets one by the spacing.
"""

from collections.abc import Iterable

import numpy as np
from ase import Atoms

from ase_aff.data.consistency import KPOINTS
from ase_aff.geometry.cells import filled_axes, heights

MESH = "kpoint_mesh"  # in a geometry's `info`, as in "4x4x1"
# In the logarithm of any height: more than heat or pressure changes a cell, and less than from 3 cells to 4.
_SAME_SIZE = 0.25


def mesh_of(atoms: Atoms) -> np.ndarray:
    return np.array(atoms.info[MESH].split("x"), dtype=int)


def set_mesh(atoms: Atoms, mesh: Iterable[int]) -> Atoms:
    atoms.info[MESH] = "x".join(map(str, mesh))
    atoms.info[KPOINTS] = int(mesh_of(atoms).prod())
    return atoms


def give_meshes(frames: Iterable[Atoms], earlier: list[Atoms]) -> None:
    """Give each frame its mesh. The `earlier` ones have theirs, and the first solid one sets the spacing."""
    sizes, meshes = [_lengths(one) for one in earlier], [mesh_of(one) for one in earlier]
    # The thickness of the supercell that a mesh stands for.
    reaches = ((mesh * size)[size > 0].min() for mesh, size in zip(meshes, sizes, strict=True) if size.any())
    reach = next(reaches, 0.0)
    # An atom that crosses a slab's vacuum must not make it a solid.
    by_cell = {_cell_key(one): mesh_of(one) for one in earlier}
    for atoms in frames:
        lengths = _lengths(atoms)
        gaps = np.abs(np.log((np.array(sizes) + 1e-6) / (lengths + 1e-6))).max(axis=1)
        if gaps.min() < _SAME_SIZE:
            mesh = meshes[gaps.argmin()]
        else:
            mesh = np.array([max(1, int(reach / one + 0.5)) if one else 1 for one in lengths])
        mesh = by_cell.setdefault(_cell_key(atoms), mesh)
        set_mesh(atoms, mesh)
        if gaps.min() > _SAME_SIZE / 5:  # nearer ones add nothing but time
            sizes.append(lengths)
            meshes.append(mesh)


def _cell_key(atoms: Atoms) -> tuple[int, bytes]:
    return len(atoms), atoms.cell.array.tobytes()


def _lengths(atoms: Atoms) -> np.ndarray:
    """(3,) the cell's heights in Å, with 0 across a vacuum."""
    return heights(atoms.cell.array) * filled_axes(atoms)
