"""Train on the aspirin frames that come with the package, and run a few picoseconds of dynamics.

The frames are labelled by GFN2-xTB, not by DFT. The demo writes aspirin.aff, the plot
aspirin_demo.png and the geometry aspirin_demo.xyz into the current folder.

example:
  ase-aff demo
"""

import argparse

from ase_aff.cli.display import print_table, progress_bars
from ase_aff.cli.info import validation_rows
from ase_aff.files import atomic_write, check_writable

MODEL, PLOT, GEOMETRY = "aspirin.aff", "aspirin_demo.png", "aspirin_demo.xyz"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--overwrite", action="store_true", help=f"replace an {MODEL} that the demo did not write"
    )


def run(args: argparse.Namespace) -> None:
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
