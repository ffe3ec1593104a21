"""Find a barrier with a model: the minimum-energy path, its saddle, the rate, and the free energy along it.

Writes the path, the saddle, tables and plots into a folder, with any frames where the model was unsure.

example:
  ase-aff profile run/model.aff reactant.xyz --product product.xyz --temperature 300
  ase-aff profile run/model.aff reactant.xyz --product product.xyz --isotope 2=D
  ase-aff profile run/model.aff start.xyz --coordinate "dihedral 0 1 2 3" -d torsion
"""

import argparse
import math
import shlex
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

from ase_aff.cli.display import print_table, progress_bars
from ase_aff.cli.options import (
    add_isotopes,
    add_number,
    add_result_folder,
    add_seed,
    check_folder,
    keywords_for,
)
from ase_aff.errors import AFFError

if TYPE_CHECKING:
    from ase_aff.paths.result import Profile


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a .aff file")
    add("start", metavar="START", help="a file whose last frame is the reactant")
    way = parser.add_mutually_exclusive_group(required=True).add_argument
    way("--product", action="append", metavar="FILE", help="the other end of a reaction, in any atom order")
    way("--product-smiles", metavar="TEXT", help="the same, built by RDKit")
    way("--coordinate", metavar="TEXT", help='such as "dihedral 0 1 2 3" or "distance 2 7 from 1.0 to 2.5"')
    add("--saddle", metavar="FILE", help="a guess at the saddle, which settles the mechanism")
    add("--keep-order", action="store_true", help="the product's own numbering is the mechanism")
    add_number(
        add,
        "--temperature",
        "K",
        "of the rate (default: 298.15); adds the free energy along the path",
        "temperature_K",
    )
    add_isotopes(add)
    add_number(add, "--time", "PS", "of each umbrella window (default: 10)", "time_ps")
    add_number(
        add,
        "--threshold",
        "EV_PER_A",
        "mark frames whose force uncertainty is above this (default: the model's own, up to 0.6)",
    )
    add_result_folder(add, "profile")
    add_seed(parser)


def run(args: argparse.Namespace) -> None:
    from ase_aff import profile
    from ase_aff.paths.result import FILE_NAMES

    folder: Path = args.directory
    check_folder(folder, FILE_NAMES, overwrite=args.overwrite or (folder / "profile.csv").exists())
    with progress_bars(args.quiet) as progress:
        keywords = keywords_for(profile, args) | {"isotopes": dict(args.isotope)}
        result = profile(args.model, args.start, progress=progress, **keywords)
    written = result.write(folder)
    print(f"\nAlong {result.coordinate_name}, in meV, with one standard deviation:")
    print_table(_energy_rows(result), header=("", "Barrier", "Reaction energy"))
    print(f"Energies are measured from {result.measured_from}.")
    if result.is_known:
        print(f"The saddle has one imaginary frequency, of {result.imaginary_frequency:.0f}i cm⁻¹.")
    if free := result.free_energy:
        print(
            f"{free.n_windows} umbrella windows ran; the least overlap between them is "
            f"{free.least_overlap:.2f}."
        )
    if not result.reactant.pbc.any():  # the theory of rates here is for molecules
        _print_rate(result)
    print(f"\n{folder} holds {', '.join(path.name for path in written)}.")
    if result.flagged:
        flagged = shlex.quote(str(folder / "flagged.xyz"))
        print(f"To improve the model:\n  ase-aff label {flagged} --reference ...")
        print(f"  ase-aff train {shlex.quote(args.model)} labelled.xyz --reactive -o better.aff")


def _print_rate(result: "Profile") -> None:
    from ase_aff.wording import with_error

    try:
        rate = result.rate()
    except AFFError as error:
        print(f"\n{error if result.is_known else 'The barrier is not known, so there is no rate.'}")
        return
    *reactants, saddle = rate.symmetry_numbers
    symmetries = f"{' and '.join(map(str, reactants))} before, and {saddle} at the saddle"
    free_energy = with_error(rate.activation_free_energy, rate.uncertainty)
    rows = [
        ("Rate constant", f"{rate.constant:.3g} {rate.unit}"),
        ("Activation free energy", f"{free_energy} meV, for {rate.standard_state}"),
        (
            f"{rate.tunnelling_method} tunnelling",
            f"a factor of {rate.tunnelling:.3g}; Eckart's would be {rate.eckart_tunnelling:.3g}",
        ),
        ("Symmetry numbers", symmetries),
        ("Equivalent ways to react", f"{rate.statistical_factor:.3g}"),
    ]
    if rate.isotope_effect is not None:
        rows.append(
            (
                "Isotope effect",
                f"{rate.isotope_effect:.4g} times faster with the usual masses, for one such way",
            )
        )
    print(f"\nBy transition-state theory, at {rate.temperature_K:g} K:")
    print_table(rows)
    print(textwrap.fill(" ".join(rate.notes), 100))


def _energy_rows(result: "Profile") -> list[tuple[str, str, str]]:
    from ase_aff.wording import with_error

    has_path = any(map(math.isfinite, result.energy))  # a liquid has the free energy alone

    def row(name: str, barrier: float, reaction: float, sigmas: tuple[float, float]) -> tuple[str, str, str]:
        has_barrier = (result.is_known or not has_path) and math.isfinite(barrier)
        has_product = (math.isfinite(result.reaction_energy) or not has_path) and math.isfinite(reaction)
        return (
            name,
            with_error(barrier, sigmas[0]) if has_barrier else "not known",
            with_error(reaction, sigmas[1]) if has_product else "not known",
        )

    sigmas = result.barrier_uncertainty, result.reaction_energy_uncertainty
    rows = [
        row("Energy", result.barrier, result.reaction_energy, sigmas),
        row("With zero-point energy", result.barrier_with_zpe, result.reaction_energy_with_zpe, sigmas),
    ]
    if free := result.free_energy:
        name = f"Free energy at {free.temperature_K:g} K"
        errors = free.barrier_error, free.reaction_energy_error
        rows.append(row(name, free.barrier, free.reaction_energy, errors))
    return rows if has_path else rows[-1:]
