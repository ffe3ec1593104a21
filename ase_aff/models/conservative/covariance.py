"""Covariances between the components of pairs of frames: the matrix K of eq. 5, or parts of it.

With v_a = J_aᵀ e and v_b = J_bᵀ e, eq. 4 in Cartesian axes says that a pairing adds, per unit amplitude,

    cov(∇E_a, ∇E_b) = u² J_aᵀ Λ J_b - 2 u³ v_a v_bᵀ,    cov(E_a, ∇E_b) = u² v_b,    cov(∇E_a, E_b) = -u² v_a.

Each 3 x 3 block between two atoms is thus a sum of outer products of 3-vectors. For a pair of frames, the
vectors are first written into two *tables*, one for each frame. A `Plan`, made once for the molecule, lists
which rows of the two to multiply for each block. The energy joins in as atom number N.
"""

from typing import NamedTuple

import numpy as np

from ase_aff.models.conservative.kernel import INDEX, Kernel, KernelStructure, Sparsity, starts_of
from ase_aff.models.conservative.observations import Observations
from ase_aff.models.lanes import NARROW, load_narrow, narrow_zeros, store
from ase_aff.resources import compiled, in_parallel


class _Slots(NamedTuple):
    """The recipe for v on one side. A *slot* is one pairing's v on one atom, a sum of λ Δ J.

    Attributes:
        pairing: (slots,) the pairing of each.
        starts: (slots + 1,) where each begins in the next three arrays.
        nonzero: (summands,) which non-zero of Λ gives λ.
        link: (summands,) which link gives Δ.
        entry: (summands,) which entry gives J.
    """

    pairing: np.ndarray
    starts: np.ndarray
    nonzero: np.ndarray
    link: np.ndarray
    entry: np.ndarray


class Plan(NamedTuple):
    """Which products of table rows make up each block.

    A table's rows are the Jacobian's entries, the slots, an energy row per pairing and one more. Frame b's
    table goes on with its entries once more for each link, scaled by Σ_p Λ u².

    Attributes:
        slots_a: The slots of frame a.
        slots_b: Those of frame b.
        scaled_link: (scaled rows,) the link of each of those last rows.
        scaled_entry: (scaled rows,) its entry.
        block_atoms: (blocks, 2) the atom of a and the atom of b.
        block_starts: (blocks + 1,) where each block begins in `product_rows`.
        product_rows: (products, 2) a row of a's table and a row of b's.
    """

    slots_a: _Slots
    slots_b: _Slots
    scaled_link: np.ndarray
    scaled_entry: np.ndarray
    block_atoms: np.ndarray
    block_starts: np.ndarray
    product_rows: np.ndarray


class Placement(NamedTuple):
    """Where covariances go in a flat array. This covers full, triangular, packed and block-diagonal matrices.

    Component i of frame a with j of b goes to starts[a, i] + columns[b, j], if that column is one of the
    row's first widths[a, i]. All three arrays are (M, C).
    """

    starts: np.ndarray
    widths: np.ndarray
    columns: np.ndarray


def make_plan(structure: KernelStructure, groups: np.ndarray | None = None) -> Plan:
    """Plan every block, or only those within `groups` (N + 1,) of atoms."""
    sparsity, features, energy_atom = structure.sparsity, structure.features, structure.n_atoms
    n_entries, n_pairings = len(features.entry_atoms), len(structure.pairing_term)
    slots, atoms, owners, rows = [], [], [], []
    for linked in (sparsity.link_a, sparsity.link_b):
        nonzero, entry = _entries_of(structure, linked[sparsity.row_link])
        keys = features.entry_atoms[entry] * n_pairings + sparsity.row_pairing[nonzero]
        order = np.argsort(keys, kind="stable")
        keys, counts = np.unique(keys, return_counts=True)
        slot_atom, slot_pairing = np.divmod(keys, n_pairings)
        recipe = (
            slot_pairing,
            starts_of(counts),
            nonzero[order],
            sparsity.row_link[nonzero[order]],
            entry[order],
        )
        slots.append(_Slots(*(array.astype(INDEX) for array in recipe)))
        link, link_entry = _entries_of(structure, linked)
        atoms.append(np.r_[features.entry_atoms, slot_atom, [energy_atom] * (n_pairings + 1)])
        # Rows of the two tables multiply if they have one owner: a pairing, the last row, or a link.
        owners.append(np.r_[slot_pairing, np.arange(n_pairings + 1), n_pairings + 1 + link])
        rows.append(np.r_[np.arange(n_entries, len(atoms[-1])), link_entry])
    rows[1][-len(link) :] = len(atoms[1]) + np.arange(len(link))
    atoms[1] = np.r_[atoms[1], features.entry_atoms[link_entry]]

    by_owner = np.argsort(owners[1], kind="stable")
    left, right = _ranges(starts_of(np.bincount(owners[1])), owners[0])
    products = np.column_stack([rows[0][left], rows[1][by_owner[right]]])
    atom_a, atom_b = atoms[0][products[:, 0]], atoms[1][products[:, 1]]
    wanted = slice(None) if groups is None else groups[atom_a] == groups[atom_b]
    keys = (atom_a * (energy_atom + 1) + atom_b)[wanted]
    blocks, counts = np.unique(keys, return_counts=True)
    return Plan(
        slots[0],
        slots[1],
        link.astype(INDEX),
        link_entry.astype(INDEX),
        np.column_stack(np.divmod(blocks, energy_atom + 1)).astype(INDEX),
        starts_of(counts),
        products[wanted][np.argsort(keys, kind="stable")].astype(INDEX),
    )


def _entries_of(structure: KernelStructure, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _ranges(structure.features.entry_starts, features)


def _ranges(starts: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All (k, i) with i in the range numbered chosen[k]."""
    first = starts[:-1][chosen].astype(int)
    sizes = starts[1:][chosen] - first
    owner = np.repeat(np.arange(len(chosen)), sizes)
    return owner, np.arange(len(owner)) + (first - np.cumsum(sizes) + sizes)[owner]


def number_components(chosen: np.ndarray) -> np.ndarray:
    """Count through the true elements of a mask; the rest get a column that no row reaches."""
    return np.where(chosen, np.cumsum(chosen).reshape(chosen.shape) - 1, np.iinfo(np.int32).max)


def label_covariance(kernel: Kernel, plan: Plan, frames: Observations) -> np.ndarray:
    """K of eq. 5, noise included, in the lower triangle of a matrix (independent, independent)."""
    index, size = number_components(frames.independent), int(frames.independent.sum())
    matrix = np.zeros((size, size))
    placement = Placement(index * size, (index + 1) * frames.independent, index)
    fill(matrix, placement, kernel, plan, frames, frames, np.tril_indices(len(frames)))
    # The noise has no rigid part either, so the result does not depend on which components were left out.
    start = 0
    for rigid, independent in zip(frames.rigid, frames.independent, strict=True):
        modes = rigid[independent[:-1]]
        forces = slice(start, start + len(modes))
        matrix[forces, forces] += kernel.force_noise**2 * (np.eye(len(modes)) - modes @ modes.T)
        start += independent.sum()
    energies = index[frames.has_energy, -1]
    matrix[energies, energies] += kernel.energy_noise**2
    return matrix


def fill(
    out: np.ndarray,
    placement: Placement,
    kernel: Kernel,
    plan: Plan,
    frames_a: Observations,
    frames_b: Observations,
    frame_pairs: tuple[np.ndarray, ...],
) -> None:
    """Write the planned blocks of the given pairs of frames into the C-contiguous `out`."""
    pairs = np.column_stack(frame_pairs)
    row_relevances, column_relevances = kernel.nonzeros()
    slot_relevances = row_relevances[plan.slots_a.nonzero], row_relevances[plan.slots_b.nonzero]
    in_parallel(
        lambda part, parts: _fill(
            out.reshape(-1),
            placement,
            np.array_split(pairs, parts)[part],
            (frames_a.values, frames_b.values),
            (frames_a.jacobian, frames_b.jacobian),
            (row_relevances, column_relevances, kernel.pairing_amplitudes, *slot_relevances),
            kernel.structure.sparsity,
            plan,
        ),
        len(pairs) // NARROW,
    )


@compiled
def _fill(
    out: np.ndarray,
    placement: Placement,
    pairs: np.ndarray,
    values: tuple[np.ndarray, np.ndarray],
    jacobians: tuple[np.ndarray, np.ndarray],
    parameters: tuple[np.ndarray, ...],
    sparsity: Sparsity,
    plan: Plan,
) -> None:
    """Write the two tables, then multiply them. Each lane takes one pair of frames."""
    link_a, link_b, pairing_starts, row_link, _, _, link_starts, column_pairing, _ = sparsity
    row_relevances, column_relevances, amplitudes, relevances_a, relevances_b = parameters
    n_entries, n_pairings = jacobians[0].shape[1], len(amplitudes)
    energy_a, energy_b = n_entries + len(plan.slots_a.pairing), n_entries + len(plan.slots_b.pairing)
    first_scaled = energy_b + n_pairings + 1
    table_a = np.zeros((energy_a + n_pairings + 1, 3, NARROW))
    table_b = np.zeros((first_scaled + len(plan.scaled_link), 3, NARROW))
    table_a[-1, 0] = 1.0
    deltas, link_sums = np.zeros((len(link_a), NARROW)), np.empty((len(link_a), NARROW))
    squared, cubed = np.empty((n_pairings, NARROW)), np.empty((n_pairings, NARROW))
    ones = np.ones((n_pairings, NARROW))
    for first in range(0, len(pairs), NARROW):
        batch = pairs[first : first + NARROW]
        for lane in range(len(batch)):
            a, b = batch[lane, 0], batch[lane, 1]
            for link in range(len(link_a)):
                deltas[link, lane] = values[0][a, link_a[link]] - values[1][b, link_b[link]]
            for entry in range(n_entries):
                for x in range(3):
                    table_a[entry, x, lane] = jacobians[0][a, entry, x]
                    table_b[entry, x, lane] = jacobians[1][b, entry, x]
        energy_sum = narrow_zeros()
        for pairing in range(n_pairings):
            s = narrow_zeros()
            for nonzero in range(pairing_starts[pairing], pairing_starts[pairing + 1]):
                delta = load_narrow(deltas, row_link[nonzero])
                s += row_relevances[nonzero] * delta * delta
            u = 1.0 / (1.0 + 0.5 * s)
            scaled = amplitudes[pairing] * u
            store(squared, pairing, scaled * u)
            store(cubed, pairing, -2.0 * scaled * u * u)
            # These two rows give the energy-gradient terms, and half of cov(E_a, E_b) = u.
            store(table_a, 3 * (energy_a + pairing), -0.5 - 0.25 * s)
            store(table_b, 3 * (energy_b + pairing), -1.0 * scaled * u)
            energy_sum += 0.5 * scaled
        store(table_b, 3 * (energy_b + n_pairings), energy_sum)
        _sum_slots(table_a, n_entries, plan.slots_a, relevances_a, deltas, ones)
        _sum_slots(table_b, n_entries, plan.slots_b, relevances_b, deltas, cubed)
        for link in range(len(link_a)):
            link_sum = narrow_zeros()
            for nonzero in range(link_starts[link], link_starts[link + 1]):
                link_sum += column_relevances[nonzero] * load_narrow(squared, column_pairing[nonzero])
            store(link_sums, link, link_sum)
        for k in range(len(plan.scaled_link)):
            link_sum = load_narrow(link_sums, plan.scaled_link[k])
            for x in range(3):
                vector = load_narrow(table_b, 3 * plan.scaled_entry[k] + x)
                store(table_b, 3 * (first_scaled + k) + x, link_sum * vector)
        _multiply(out, placement, batch, table_a, table_b, plan)


@compiled
def _sum_slots(
    table: np.ndarray,
    first: int,
    slots: _Slots,
    relevances: np.ndarray,
    deltas: np.ndarray,
    factors: np.ndarray,
) -> None:
    """Write each slot's v, times its pairing's factor, into the table from row `first`."""
    pairing, starts, _, link, entry = slots
    for slot in range(len(pairing)):
        x = y = z = narrow_zeros()
        for k in range(starts[slot], starts[slot + 1]):
            e, row = relevances[k] * load_narrow(deltas, link[k]), 3 * entry[k]
            x += e * load_narrow(table, row)
            y += e * load_narrow(table, row + 1)
            z += e * load_narrow(table, row + 2)
        factor, row = load_narrow(factors, pairing[slot]), 3 * (first + slot)
        store(table, row, factor * x)
        store(table, row + 1, factor * y)
        store(table, row + 2, factor * z)


@compiled
def _multiply(
    out: np.ndarray, placement: Placement, pairs: np.ndarray, left: np.ndarray, right: np.ndarray, plan: Plan
) -> None:
    """Sum each block's outer products, and put it in its place."""
    starts, widths, columns = placement
    block_atoms, block_starts, product_rows = plan.block_atoms, plan.block_starts, plan.product_rows
    sums = np.empty((3, 3, NARROW))
    for block in range(len(block_atoms)):
        xx = xy = xz = yx = yy = yz = zx = zy = zz = narrow_zeros()
        for k in range(block_starts[block], block_starts[block + 1]):
            row_a, row_b = 3 * product_rows[k, 0], 3 * product_rows[k, 1]
            x, y, z = load_narrow(right, row_b), load_narrow(right, row_b + 1), load_narrow(right, row_b + 2)
            factor = load_narrow(left, row_a)
            xx, xy, xz = xx + factor * x, xy + factor * y, xz + factor * z
            factor = load_narrow(left, row_a + 1)
            yx, yy, yz = yx + factor * x, yy + factor * y, yz + factor * z
            factor = load_narrow(left, row_a + 2)
            zx, zy, zz = zx + factor * x, zy + factor * y, zz + factor * z
        for row, element in enumerate((xx, xy, xz, yx, yy, yz, zx, zy, zz)):
            store(sums, row, element)
        first_i, first_j = 3 * block_atoms[block, 0], 3 * block_atoms[block, 1]
        for i in range(min(3, columns.shape[1] - first_i)):
            for lane in range(len(pairs)):
                a, b = pairs[lane, 0], pairs[lane, 1]
                start, width = starts[a, first_i + i], widths[a, first_i + i]
                for j in range(min(3, columns.shape[1] - first_j)):
                    if columns[b, first_j + j] < width:
                        out[start + columns[b, first_j + j]] = sums[i, j, lane]
