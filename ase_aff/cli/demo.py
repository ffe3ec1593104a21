"""Train on the aspirin frames that come with the package, and run a few picoseconds of dynamics.

The frames are labelled by GFN2-xTB, not by DFT. The demo writes aspirin.aff, the plot
aspirin_demo.png and the geometry aspirin_demo.xyz into the current folder.

With --crystal it learns copper from one cell instead, by ASE's EMT, in the folder copper_demo.

example:
  ase-aff demo
  ase-aff demo --crystal
"""

import argparse
from pathlib import Path

from ase_aff.cli.display import print_table, progress_bars
from ase_aff.cli.info import validation_rows
from ase_aff.files import atomic_write, check_writable

MODEL, PLOT, GEOMETRY = "aspirin.aff", "aspirin_demo.png", "aspirin_demo.xyz"
FOLDER = Path("copper_demo")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--crystal", action="store_true", help="learn copper on the fly, in place of aspirin")
    parser.add_argument(
        "--overwrite", action="store_true", help=f"replace an {MODEL} that the demo did not write"
    )


def run(args: argparse.Namespace) -> None:
    (_copper if args.crystal else _aspirin)(args)


def _copper(args: argparse.Namespace) -> None:
    from ase_aff.data.writing import write_frames
    from ase_aff.demo import crystal
    from ase_aff.geometry.geometries import copy_geometry

    heat, plot, geometry = f"{crystal.TEMPERATURE_K} K", FOLDER / "npt.png", FOLDER / "last.xyz"
    print(f"Learning 32 atoms of copper at {heat}, from {crystal.LABELS} labels by EMT.", flush=True)
    with progress_bars(args.quiet, keep=False) as progress:
        model = crystal.learn_copper(FOLDER, progress)
        found = zip(("the model", "EMT"), crystal.equilibria(model), strict=True)
        rows = [(name, f"{length:.4f}", f"{modulus:.1f}") for name, (length, modulus) in found]
        print()
        print_table(rows, header=("by", "lattice constant, Å", "bulk modulus, GPa"))
        md = crystal.larger_run(model)
        print(
            f"\nRunning {crystal.TIME_PS} ps of {len(md.atoms)} atoms at {heat} and no pressure.", flush=True
        )
        monitor = md.run(progress)
    title = f"Copper at {heat}, from a model of {crystal.LABELS} EMT labels"
    md.history.plot(plot, threshold=monitor.threshold, title=title)
    write_frames(geometry, [copy_geometry(md.atoms)])

    print(
        f"\n{FOLDER} holds model.aff, the plot {plot.name} and the last geometry, {geometry.name}.\n\nNext:"
    )
    print_table(
        [
            (
                "Melt it",
                f"ase-aff md {FOLDER / 'model.aff'} {geometry} --temperature 1800 --pressure 0 --timestep 5",
            ),
            (
                "Learn your own",
                "ase-aff learn POSCAR --reference espresso --template pw.in --temperature 900",
            ),
        ]
    )


def _aspirin(args: argparse.Namespace) -> None:
    import ase.io

    from ase_aff import demo, train
    from ase_aff.geometry.geometries import copy_geometry

    check_writable(MODEL, overwrite=args.overwrite or demo.is_demo_model(MODEL))
    check_writable(PLOT)
    check_writable(GEOMETRY)

    frames = demo.demo_frames()
    print(f"Training on {len(frames)} frames of aspirin at 500 K, labelled by GFN2-xTB.", flush=True)
    with progress_bars(args.quiet) as progress:
        model = train(frames, progress=progress)
        model.save(MODEL)
        print(f"\nWrote {MODEL}.")
        print_table(validation_rows(model.validation))
        print(f"\nRunning {demo.TIME_PS} ps of Langevin dynamics at {demo.TEMPERATURE_K} K.", flush=True)
        md = demo.demo_run(model, frames[0])
        md.run(progress)
    title = f"Aspirin at {demo.TEMPERATURE_K} K, from a model of {len(frames)} GFN2-xTB frames"
    md.history.plot(PLOT, threshold=model.validation.threshold, title=title)
    with atomic_write(GEOMETRY) as scratch:
        ase.io.write(scratch, copy_geometry(md.atoms))

    print(f"\nWrote {PLOT}, with energy and uncertainty against time, and the last geometry, {GEOMETRY}.")
    print("\nNext:")
    print_table(
        [
            ("Run it hotter", f"ase-aff md {MODEL} {GEOMETRY} --temperature 600"),
            ("Train on your own frames", "ase-aff train run.traj -o model.aff"),
        ]
    )
