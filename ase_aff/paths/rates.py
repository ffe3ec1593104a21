"""Rate constants by transition-state theory, from one reactant and one saddle."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from ase import Atoms, units

from ase_aff.files import PathLike, save_figure
from ase_aff.geometry.isotopes import Isotopes, masses_with, nuclides
from ase_aff.geometry.superposition import are_alike, is_chiral, symmetry_number
from ase_aff.models.system import System
from ase_aff.models.validation import Z_95
from ase_aff.molecule.bonds import count_fragments
from ase_aff.molecule.graph import Graph, Pattern
from ase_aff.molecule.handedness import neighbour_quartets, right_handed
from ase_aff.molecule.states import BondGraph
from ase_aff.molecule.structure import formula_of
from ase_aff.molecule.symmetry import find_generators, set_orbit
from ase_aff.paths.separation import Separation, blocks
from ase_aff.sampling.stationary import quanta_of
from ase_aff.sampling.thermochemistry import SOFT_MODES, SOFTEST_MODE, thermal_free_energy

_PLANCK = units._hplanck * units.J  # eV s
COMPLEX_ONLY = (
    "This rate is from the complex, since no label has its molecules apart. For that from the separate "
    "molecules, label the flagged frames and train again, or go on learning."
)
_LEFT_OUT = (
    "The theory leaves out other conformers and paths, recrossing, anharmonicity, tunnelling that cuts the "
    "corner, electronic degeneracy, any solvent, the fall-off at low pressure, and the reference's own error."
)


@dataclass(frozen=True)
class Rate:
    """A rate constant: tunnelling × kT/h × exp(−activation free energy / kT), in the standard state.

    Attributes:
        temperature_K: That of the rate, in K.
        constant: Of the events, in 1/s for one reactant and in L/(mol s) for two.
        unit: That unit, as text.
        order: How many molecules react. It is 1 for a rate from their complex.
        standard_state: That of the free energy, in words.
        activation_free_energy: In eV, with the statistical factor and without tunnelling.
        uncertainty: One standard deviation of the barrier in it, in eV.
        tunnelling: The factor by which tunnelling raises the constant, with no unit.
        tunnelling_method: That correction's name, "Wigner".
        eckart_tunnelling: The factor for Eckart's barrier, likewise with no unit. It is the better guess
            where it is far larger, but magnifies any error in the imaginary frequency.
        symmetry_numbers: Those of each reactant, and last of the saddle, without regard to isotopes.
        statistical_factor: The equivalent ways to react, from those, mirror images and isotopes; no unit.
        isotope_effect: The constant with the usual masses over that with these, for one such way and with no
            unit; or None if the masses are the usual ones.
        notes: What was counted and what is left out, a sentence each.
    """

    temperature_K: float
    constant: float
    unit: str
    order: int
    standard_state: str
    activation_free_energy: float
    uncertainty: float
    tunnelling: float
    tunnelling_method: str
    eckart_tunnelling: float
    symmetry_numbers: tuple[int, ...]
    statistical_factor: float
    isotope_effect: float | None
    notes: list[str]


@dataclass(frozen=True, eq=False)
class _Point:
    """A stationary point, or several molecules on their own: an energy in eV, and each one's Hessian."""

    energy: float
    positions: np.ndarray
    molecules: list[np.ndarray]
    hessians: list[np.ndarray]

    def modes(self, atoms: Atoms) -> list[tuple[Atoms, np.ndarray]]:
        """Each molecule with these atoms' masses, and its quanta (V,) in eV."""
        whole = Atoms(atoms.numbers, self.positions, masses=atoms.get_masses())
        return [
            (whole[own], quanta_of(hessian, self.positions[own], whole.get_masses()[own]))
            for own, hessian in zip(self.molecules, self.hessians, strict=True)
        ]

    def ground_state(self, atoms: Atoms) -> float:
        return self.energy + sum(quanta.clip(0).sum() / 2 for _, quanta in self.modes(atoms))


@dataclass(frozen=True, eq=False)
class Kinetics:
    """All that a rate needs at any temperature and for any masses, with no further call of the model.

    Attributes:
        lacks_separation: Whether the reactant is a complex only because no label has its molecules apart.
    """

    atoms: Atoms
    reactant: _Point
    saddle: _Point
    product: _Point
    uncertainty: float
    lacks_separation: bool

    @classmethod
    def of(cls, system: System, points: np.ndarray, apart: Separation | None, uncertainty: float) -> Self:
        """From the positions (3, N, 3) of the reactant, the saddle and the product."""
        reactant, saddle, product = (
            _Point(float(energy), one, [np.arange(len(one))], [system.hessian(one)])
            for energy, one in zip(system.predict(points).energy, points, strict=True)
        )
        if apart and np.isfinite(apart.energy):
            hessians = blocks(system.hessian(apart.positions), apart.molecules)
            reactant = _Point(apart.energy, apart.positions, apart.molecules, hessians)
        is_lacking = apart is not None and len(reactant.molecules) == 1
        return cls(system.frame(points[0]), reactant, saddle, product, uncertainty, is_lacking)

    def with_isotopes(self, isotopes: Isotopes | None) -> Self:
        atoms = self.atoms.copy()
        atoms.set_masses(masses_with(atoms, isotopes))
        return replace(self, atoms=atoms)

    def rates(self, temperatures_K: np.ndarray) -> list[Rate]:
        atoms, usual, kT = self.atoms, Atoms(self.atoms.numbers), units.kB * temperatures_K
        factor, symmetry_numbers = self._statistical_factor()
        free_energy = self._activation(usual, temperatures_K, SOFTEST_MODE) - kT * np.log(factor)
        tunnelling, eckart, effects = self._wigner(atoms, kT), self._eckart(kT), [None] * len(kT)
        if not np.allclose(atoms.get_masses(), usual.get_masses(), rtol=1e-3):
            # Raising the soft modes would hide how they change with the masses.
            shift = self._activation(atoms, temperatures_K) - self._activation(usual, temperatures_K)
            free_energy += shift
            effects = (np.exp(shift / kT) * self._wigner(usual, kT) / tunnelling).tolist()
        constants = tunnelling * kT / _PLANCK * np.exp(-free_energy / kT)
        order = len(self.reactant.molecules)
        return [
            Rate(
                temperature_K=float(temperatures_K[row]),
                constant=float(constants[row]),
                unit={1: "1/s", 2: "L/(mol s)"}.get(order, f"(L/mol)^{order - 1}/s"),
                order=order,
                standard_state="an ideal gas at 1 mol/L",
                activation_free_energy=float(free_energy[row]),
                uncertainty=self.uncertainty,
                tunnelling=float(tunnelling[row]),
                tunnelling_method="Wigner",
                eckart_tunnelling=float(eckart[row]),
                symmetry_numbers=symmetry_numbers,
                statistical_factor=factor,
                isotope_effect=effects[row],
                notes=self._notes(free_energy[row], eckart[row] / tunnelling[row]),
            )
            for row in range(len(kT))
        ]

    def _activation(self, atoms: Atoms, temperatures_K: np.ndarray, softest: float = 0.0) -> np.ndarray:
        """The saddle's free energy (T,) above the reactant's, with no symmetry or mode under `softest`."""
        total = np.full(len(temperatures_K), self.saddle.energy - self.reactant.energy)
        for sign, point in ((1, self.saddle), (-1, self.reactant)):
            for molecule, quanta in point.modes(atoms):
                bound = np.abs(quanta).clip(softest)  # a flat rotor's may have come out imaginary
                if point is self.saddle:
                    bound[0] *= -1
                total += [sign * thermal_free_energy(molecule, bound, one) for one in temperatures_K]
        return total

    def _imaginary_quantum(self, atoms: Atoms) -> float:
        ((_, quanta),) = self.saddle.modes(atoms)
        return float(-quanta[0])

    def _wigner(self, atoms: Atoms, kT: np.ndarray) -> np.ndarray:
        return 1 + (self._imaginary_quantum(atoms) / kT) ** 2 / 24

    def _eckart(self, kT: np.ndarray) -> np.ndarray:
        return eckart_factor(self._imaginary_quantum(self.atoms), *self._heights, kT)

    @cached_property
    def _heights(self) -> tuple[float, float]:
        """The saddle's above the reactant and the product, with zero-point energies."""
        reactant, saddle, product = (
            one.ground_state(self.atoms) for one in (self.reactant, self.saddle, self.product)
        )
        return saddle - reactant, saddle - product

    def _statistical_factor(self) -> tuple[float, tuple[int, ...]]:
        """The saddle's copies for each of the reactant's, and the symmetry numbers behind that."""
        numbers = self.atoms.numbers
        points = self.reactant, self.saddle
        shapes = [(numbers[own], point.positions[own]) for point in points for own in point.molecules]
        symmetry_numbers = tuple(symmetry_number(*shape) for shape in shapes)
        copies = np.array([1 + is_chiral(*shape) for shape in shapes]) / symmetry_numbers
        ends = self.reactant.positions, self.product.positions
        before, after = (BondGraph.of(numbers, end).adjacency for end in ends)
        if np.array_equal(before, after):
            is_symmetric = are_alike(numbers, *ends)
        else:
            is_symmetric = Pattern(Graph(numbers, before)).find_in(Graph(numbers, after)) is not None
        # If the product is the reactant again, each saddle is crossed from both sides.
        ways = (1 + is_symmetric) * copies[-1] / copies[:-1].prod()
        return float(ways * self._isotopes_share(before, after)), symmetry_numbers

    def _isotopes_share(self, before: np.ndarray, after: np.ndarray) -> float:
        """The share of the ways to react in which the isotopes have these parts: a half, for CHD's D."""
        numbers, size, kinds = self.atoms.numbers, len(self.atoms), nuclides(self.atoms)
        places = np.arange(size) + size * np.unique(kinds, return_inverse=True)[1]
        centres = np.flatnonzero(before.sum(axis=1) == 4)
        quartets = right_handed(neighbour_quartets(before, centres), self.reactant.positions)

        def n_placings(colours: np.ndarray, bonds: np.ndarray) -> int:
            generators = find_generators(colours, bonds, quartets)
            for_each_kind = np.hstack([generators + size * kind for kind in range(len(set(kinds)))])
            return len(set_orbit(places.tolist(), for_each_kind.tolist()))

        species = numbers.copy()  # two molecules that differ in mass have a concentration each
        for own in self.reactant.molecules:
            species[own] += 1000 * kinds[own].sum()
        return n_placings(numbers, before + 2 * after) / n_placings(species, before)

    def _notes(self, free_energy: float, by_eckart: float) -> list[str]:
        numbers, molecules = self.atoms.numbers, self.reactant.molecules
        if len(molecules) > 1:
            names = " and ".join(formula_of(numbers[own]) for own in molecules)
            reactant = f"one conformer each of the separate {names}, as they are in their complex,"
        elif count_fragments(BondGraph.of(numbers, self.reactant.positions).adjacency) > 1:
            reactant = "one conformer of the reactants' complex, which reacts as one molecule,"
        else:
            reactant = "one conformer of the reactant, from which the energies are measured,"
        notes = [f"It counts {reactant} and one of the highest saddle, with their mirror images.", SOFT_MODES]
        if self.lacks_separation:
            notes.append(COMPLEX_ONLY)
        if by_eckart > 2:
            notes.append(
                "Tunnelling is too deep here for Wigner's correction: by Eckart's, the constant is "
                f"{by_eckart:.3g} times larger."
            )
        if min(free_energy, self._heights[0]) < 0:
            notes.append("The saddle lies below the reactant, so it may not be what limits the rate.")
        return [*notes, _LEFT_OUT]


def eckart_factor(quantum: float, forward: float, backward: float, kT: np.ndarray) -> np.ndarray:
    """The tunnelling factor (T,) of Eckart's barrier: its quantum flux over its classical one.

    quantum: the imaginary mode's |ħω|, in eV like all the rest.
    forward, backward: the barrier's heights from its two sides.
    """
    if min(forward, backward) <= 0:
        return np.ones(len(kT))
    edges = np.linspace(-min(forward, backward), 30 * kT + quantum, 4001)
    above = (edges[1:] + edges[:-1]) / 2  # the top
    scale = 4 * np.pi / quantum / (forward**-0.5 + backward**-0.5)
    a, b = scale * np.sqrt(above + forward), scale * np.sqrt(above + backward)
    d = np.pi * np.sqrt(complex(16 * forward * backward / quantum**2 - 1))
    # Both cosines are scaled by the largest exponential, which would overflow.
    largest = np.maximum(a + b, d.real)
    cosines = sum(np.exp(x - largest) + np.exp(-x - largest) for x in (a + b, d)).real
    log_passing = a + b - largest + np.log(np.expm1(-2 * a) * np.expm1(-2 * b) / cosines)
    with np.errstate(over="ignore"):
        return np.exp(log_passing - above / kT).sum(axis=0) * (edges[1] - edges[0]) / kT


def plot_rates(rates: list[Rate], marked: Rate, path: PathLike) -> None:
    """Save an Arrhenius plot."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    axes = figure.subplots()
    temperatures, constants, wigner, eckart = np.array(
        [(one.temperature_K, one.constant, one.tunnelling, one.eckart_tunnelling) for one in rates]
    ).T
    x, band = 1000 / temperatures, np.exp(Z_95 * marked.uncertainty / (units.kB * temperatures))
    axes.semilogy(x, constants, label="with Wigner's tunnelling, and the barrier's 95% interval")
    axes.fill_between(x, constants / band, constants * band, alpha=0.2, linewidth=0)
    axes.semilogy(x, constants / wigner * eckart, ":", label="with Eckart's")
    axes.semilogy(x, constants / wigner, "--", label="without tunnelling")
    axes.plot(1000 / marked.temperature_K, marked.constant, "o", color="C0", markeredgecolor="black")
    ticks = [round(one, -1) or one for one in 1000 / np.linspace(x.min(), x.max(), 6)]
    axes.set_xticks(1000 / np.array(ticks), [f"{one:.4g}" for one in ticks])
    axes.set(
        xlabel="temperature (K), on a scale of 1/T",
        ylabel=f"rate constant, {marked.unit}",
        title=f"{marked.constant:.3g} {marked.unit} at {marked.temperature_K:g} K",
    )
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
    save_figure(figure, path)
