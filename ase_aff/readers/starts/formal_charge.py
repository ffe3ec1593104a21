"""The net charge that a table of bonds shows, where a file does not state it."""

import numpy as np
from scipy.sparse.csgraph import connected_components

OUTER_ELECTRONS = {1: 1, 5: 3, 6: 4, 7: 5, 8: 6, 9: 7, 14: 4, 15: 5, 16: 6, 17: 7, 33: 5, 34: 6, 35: 7, 53: 7}
DELOCALISED = 1.5  # the order of an aromatic bond, or of a carboxylate's
_IONS = dict.fromkeys((3, 11, 19, 37, 55), 1) | dict.fromkeys((4, 12, 20, 30, 38, 48, 56), 2)
# The formal charge by outer electrons and bonds. Sulfur and its like may have more than an octet.
_CHARGES = {
    1: {1: 0},
    3: {3: 0, 4: -1},
    4: {4: 0, 6: -2},
    5: {2: -1, 3: 0, 4: 1, 5: 0, 6: -1},
    6: {1: -1, 2: 0, 3: 1, 4: 0, 6: 0},
    7: {0: -1, 1: 0, 2: 1, 3: 0, 5: 0, 7: 0},
}


def net_charge(numbers: np.ndarray, orders: np.ndarray, carbocations: np.ndarray) -> int | None:
    """That of the closed-shell Lewis structure with these bond orders (N, N), or None if there is none.

    carbocations: (N,) which carbons may be short of a bond.
    """
    if any(number not in OUTER_ELECTRONS and number not in _IONS for number in numbers):
        return None
    is_ion = np.isin(numbers, list(_IONS))
    orders = orders * np.outer(~is_ion, ~is_ion)
    outer = np.array([OUTER_ELECTRONS.get(number, 0) for number in numbers])
    orders, is_delocalised = np.floor(orders), orders == DELOCALISED
    charge = sum(_IONS[number] for number in numbers[is_ion])
    is_counted = is_ion.copy()

    # Oxyanions. Writers give their bonds any order, so count the double bonds that the centre can make.
    is_oxo = (outer == 6) & ((orders > 0).sum(axis=1) == 1)
    for centre in np.flatnonzero((orders[:, is_oxo] == 1).any(axis=1) & ~is_oxo):
        ends = is_oxo & (orders[centre] > 0)
        free = outer[centre] - ends.sum() - orders[centre, ~ends].sum()
        free -= is_delocalised[centre, ~ends].sum() > 1  # its share of an aromatic ring
        doubles = (orders[centre, ends] == 2).sum()
        while free > ends.sum() or 0 < doubles == free - 2:  # lone pairs
            free -= 2
        if free < 0 or outer[centre] == 4 and free > 1:
            return None
        charge -= ends.sum() - free
        is_counted[ends] = is_counted[centre] = True

    # A conjugated system is charged if an odd number of its atoms want a double bond.
    bonds = orders.sum(axis=1)
    is_conjugated = is_delocalised.any(axis=1) & ~is_oxo
    wanted = np.where(is_counted, is_delocalised[:, ~is_oxo].sum(axis=1) > 1, 8 - outer - bonds)
    systems = connected_components(is_delocalised & np.outer(is_conjugated, is_conjugated))[1]
    for system in np.unique(systems[is_conjugated]):
        members = is_conjugated & (systems == system)
        if wanted[members].max() > 1:
            return None
        if (wanted[members] == 1).sum() % 2:
            has_donor = (members & (outer > 4) & (wanted == 0)).any()
            charge += 1 if has_donor or carbocations[members].any() or members.sum() % 4 == 3 else -1

    for atom in np.flatnonzero(~is_counted & ~is_conjugated):
        own = _CHARGES[outer[atom]].get(bonds[atom])
        if outer[atom] == 4 and bonds[atom] == 3:
            own = 1 if carbocations[atom] else -1 if orders[atom].max() == 3 else None
        # A lone N=O is a radical, and no anion.
        if own is None or outer[atom] == 5 and own < 0 and (orders[atom, is_oxo] == 2).any():
            return None
        charge += own
    return None if (numbers.sum() - charge) % 2 else int(charge)
