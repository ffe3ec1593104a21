"""The ends of a reaction as users give them, in any atom order, and the mechanism that they mean."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np
from ase import Atoms
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from ase_aff.domains.assembly import Frames, gather_frames
from ase_aff.errors import AFFError, WrongMoleculeError
from ase_aff.geometry.electrons import state_of
from ase_aff.geometry.isotopes import nuclides
from ase_aff.molecule.bonds import bond_ratios
from ase_aff.molecule.mapping import fewest_changes, is_one_step, is_relay, with_same_hands
from ase_aff.molecule.matching import checked_positions, order_by_element, same_formula
from ase_aff.molecule.states import BondGraph, bond_orders, is_between
from ase_aff.paths.docking import are_apart, docked
from ase_aff.paths.reactions import bond_changes, reaction_coordinate
from ase_aff.readers.starts.shape import check_shapes
from ase_aff.readers.starts.smiles import ORIGIN, atoms_from_smiles


@dataclass(frozen=True, eq=False)
class Ends:
    """Positions (N, 3) in the start's numbering, with any separate fragments brought into contact.

    Attributes:
        saddles: Guesses, given as such or among the products.
        notices: A sentence for each product whose own numbering was replaced.
    """

    start: np.ndarray
    products: list[np.ndarray]
    saddles: list[np.ndarray]
    notices: list[str]


def read_ends(
    start: Atoms,
    product: Frames | Atoms | None,
    *,
    smiles: str | Sequence[str] | None = None,
    saddle: Frames | Atoms | None = None,
    keep_order: bool = False,
    origin: str = "",
) -> Ends:
    """Check the products and guesses, and number them as the unwrapped `start` is, which has this origin."""
    products, saddles = _read(start, product, "product"), _read(start, saddle, "saddle")
    for text in [smiles] if isinstance(smiles, str) else smiles or ():
        products.append(_Geometry(start, atoms_from_smiles(text), f"the product {text}", is_built=True))
    if not products and (saddles or keep_order):
        raise AFFError(
            "--saddle and --keep-order are about a reaction. Give its product too, with --product."
        )

    numbers, first = start.numbers, BondGraph.of(start.numbers, start.positions)
    numbered: dict[_Geometry, BondGraph] = {}
    for guess, end in [*((one, end) for one in saddles for end in products), *permutations(products, 2)]:
        if end in products:
            top, last = _through(first, guess, end, keep_order)
            if is_between(numbers, top.positions, first, last):
                numbered.setdefault(end, last)
                if guess in products:
                    products.remove(guess)
                    saddles.append(guess)
    notices = []
    for end in products:
        if end not in numbered:
            numbered[end] = end.as_listed(first) if keep_order else end.as_meant(first)
        notices += end.notices(first, numbered[end])
    check_shapes([end.atoms for end in products], [end.origin for end in products])
    wells = [first, *(numbered[end] for end in products)]
    if products and all(np.array_equal(well.adjacency, first.adjacency) for well in wells):
        reaction_coordinate(numbers, first.positions, wells[1].positions, products[0].origin)  # says why

    ends = [
        docked(numbers, well, first) if end.is_built or are_apart(numbers, well) else well.positions
        for end, well in zip(products, wells[1:], strict=True)
    ]
    # A user who holds the start in place means it to stay there.
    is_loose = products and not start.constraints and (origin.startswith(ORIGIN) or are_apart(numbers, first))
    return Ends(
        docked(numbers, first, wells[1]) if is_loose else start.positions,
        ends,
        [guess.between(wells).positions for guess in saddles],
        notices,
    )


class _Geometry:
    """A product or a guess, with the numberings that it may take beside a start.

    is_built: whether it came from a SMILES, so that neither its order nor its layout means anything.
    """

    def __init__(self, start: Atoms, atoms: Atoms, origin: str, is_built: bool = False) -> None:
        if not same_formula(atoms.numbers, start.numbers):
            raise WrongMoleculeError(
                f"{_capitalised(origin)} is {atoms.get_chemical_formula()}, but the start is "
                f"{start.get_chemical_formula()}. Give every atom on both sides: put all the fragments in "
                "one geometry."
            )
        ours = state_of(start, guesses=False)
        if (theirs := state_of(atoms, origin, likely_charge=ours.charge, guesses=False)).contradicts(ours):
            raise WrongMoleculeError(
                f"{_capitalised(origin)} has {theirs}, but the start has {ours}. One energy surface has one "
                "charge and spin: correct whichever is wrong."
            )
        positions = checked_positions(atoms, _capitalised(origin))
        self.atoms, self.origin, self.is_built, self.numbers = atoms, origin, is_built, start.numbers
        self._kinds, own = nuclides(start), nuclides(atoms)
        has_same_isotopes = same_formula(own, self._kinds)
        self._lacks_isotopes = not has_same_isotopes and len(set(self._kinds)) > len(set(start.numbers))
        if not has_same_isotopes:
            self._kinds, own = start.numbers, atoms.numbers
        self._is_in_order = np.array_equal(own, self._kinds) and not is_built
        self._state = BondGraph.of(start.numbers, positions[order_by_element(own, self._kinds)])

    def as_listed(self, start: BondGraph) -> BondGraph:
        if not self._is_in_order:
            raise AFFError(
                f"--keep-order needs the atoms in the start's order, but {self.origin} "
                + ("has no order of its own" if self.is_built else "lists other elements or masses in turn")
                + ". Give the product as a file with the start's numbering, or leave out --keep-order."
            )
        return _in_order(
            self._state, with_same_hands(self._kinds, start, self._state, np.arange(len(self._kinds)))
        )

    def nearest(self, other: BondGraph) -> BondGraph:
        """In the numbering that changes the fewest of another geometry's bonds."""
        return _in_order(self._state, fewest_changes(self.numbers, other, self._state, self._kinds))

    def numberings(self, start: BondGraph) -> list[BondGraph]:
        return [self.as_listed(start), self.nearest(start)] if self._is_in_order else [self.nearest(start)]

    def by_place(self, start: BondGraph) -> BondGraph:
        """In the numbering that moves the atoms least, as the two lie."""
        costs = cdist(start.positions, self._state.positions, "sqeuclidean")
        costs[self._kinds[:, None] != self._kinds] = np.inf
        order = with_same_hands(self._kinds, start, self._state, linear_sum_assignment(costs)[1])
        return _in_order(self._state, order)

    def as_meant(self, start: BondGraph) -> BondGraph:
        """As listed or laid out, if plainly prepared to go with the start; else by the fewest changes."""
        fewest = self.nearest(start)

        def n_changes(one: BondGraph) -> int:
            return int((one.adjacency != start.adjacency).sum()) // 2

        if self._is_in_order:
            listed = self.as_listed(start)
            # Ends that were numbered apart seem to pass hydrogens between neighbours. A longer mechanism is
            # meant if it has no such strain, as a relay has not, or if the two already lie one on the other.
            least_move = _move(start.positions, fewest.positions, align=True)
            lies_on_start = _move(start.positions, listed.positions) < least_move
            bonds = start.adjacency, listed.adjacency
            is_short = n_changes(listed) <= max(n_changes(fewest), 2)
            if is_short or is_relay(*bonds) or (is_one_step(*bonds) and lies_on_start):
                return listed
        placed = self.by_place(start)
        is_meant = n_changes(placed) > n_changes(fewest) and is_relay(start.adjacency, placed.adjacency)
        return placed if is_meant and not self.is_built else fewest

    def as_saddle(self, wells: list[BondGraph]) -> list[BondGraph]:
        """Its numberings as a guess beside each of some wells, with its half-made bonds counted as bonds."""
        positions = self._state.positions
        top = BondGraph(bond_orders(bond_ratios(self.numbers, positions)) > 0.5, positions)
        orders = [fewest_changes(self.numbers, well, top, self._kinds) for well in wells]
        own = [with_same_hands(self._kinds, wells[0], top, np.arange(len(self.numbers)))]
        return [_in_order(top, order) for order in (own if self._is_in_order else []) + orders]

    def between(self, wells: list[BondGraph]) -> BondGraph:
        """In the numbering that is most like a saddle between two of the wells."""
        return min(
            self.as_saddle(wells),
            key=lambda one: min(_misfit(self.numbers, one, *ends) for ends in combinations(wells, 2)),
        )

    def notices(self, start: BondGraph, taken: BondGraph) -> list[str]:
        """What to tell the user, if the bonds of the numbering taken are not those of the listing."""
        if self.is_built or np.array_equal(taken.adjacency, self._state.adjacency):
            return []
        own, used = (bond_changes(self.numbers, start, one) for one in (self._state, taken))
        if self._is_in_order:
            notice = (
                f"The atoms of {self.origin} were renumbered: as listed the reaction {own}, but the one "
                f"taken {used}. If your numbering is the mechanism, add --keep-order (keep_order=True)."
            )
        else:
            notice = (
                f"The atoms of {self.origin} are in another order than the start's, and were renumbered: the "
                f"reaction taken {used}. For another mechanism, give a guess with --saddle, or list both "
                "ends in one order and add --keep-order (saddle= and keep_order=True)."
            )
        if self._lacks_isotopes:
            notice += " Give it the start's masses too, or nothing says where each isotope goes."
        return [notice]


def _in_order(state: BondGraph, order: np.ndarray) -> BondGraph:
    return BondGraph(state.adjacency[np.ix_(order, order)], state.positions[order])


def _read(start: Atoms, source: Frames | Atoms | None, role: str) -> list[_Geometry]:
    if source is None:
        return []
    frames, origins = gather_frames(source)
    if not frames:
        raise AFFError(f"There is no {role}. Give its geometry, or leave that argument out.")
    return [
        _Geometry(start, frame, f"the {role} ({origin})")
        for frame, origin in zip(frames, origins, strict=True)
    ]


def _through(
    start: BondGraph, guess: _Geometry, product: _Geometry, keep_order: bool
) -> tuple[BondGraph, BondGraph]:
    """A guess and a product in the numberings that put the guess most nearly half way, their own in a tie."""
    tops = guess.as_saddle([start])
    if keep_order:
        ends = [product.as_listed(start)]
    else:
        ends = [*product.numberings(start), *map(product.nearest, tops)]
    options = [(top, end) for end in ends for top in (*tops, guess.as_saddle([end])[-1])]
    return min(options, key=lambda option: _misfit(product.numbers, option[0], start, option[1]))


def _misfit(numbers: np.ndarray, guess: BondGraph, first: BondGraph, last: BondGraph) -> float:
    """How far a guess is from having whole the bonds that last, and by half those that change.

    Each change costs as much as one that the guess shows no sign of, so that none is supposed without need.
    """
    expected = (1.0 * first.adjacency + last.adjacency) / 2
    misses = np.square(bond_orders(bond_ratios(numbers, guess.positions)) - expected)
    return round(float(misses.sum() + 0.25 * (first.adjacency != last.adjacency).sum()), 6)


def _move(start: np.ndarray, end: np.ndarray, align: bool = False) -> float:
    """The sum of the atoms' displacements in Å, as the two (N, 3) lie or once they are superposed."""
    if align:
        start, end = start - start.mean(axis=0), end - end.mean(axis=0)
        # The hair of a second direction spares a linear molecule an undefined rotation.
        padded = (np.vstack([one, 1e-3 * np.eye(3)]) for one in (start, end))
        end = Rotation.align_vectors(*padded)[0].apply(end)
    return float(np.linalg.norm(end - start, axis=1).sum())


def _capitalised(text: str) -> str:
    return text[0].upper() + text[1:]
