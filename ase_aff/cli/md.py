"""Run molecular dynamics with a model, and watch its uncertainty.

Writes a trajectory with each frame's uncertainty, and beside it a plot and any frames
where the model was unsure: md.traj, md.png and md-flagged.xyz.

example:
  ase-aff md aspirin.aff start.xyz --temperature 300 --steps 20000 -o md.traj
  ase-aff md silicon.aff big.xyz --ensemble npt --temperature 1200 --pressure 0
  ase-aff md aspirin.aff -o md.traj --resume
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from ase_aff.cli.display import print_table, progress_bars
from ase_aff.cli.options import add_confine, add_pressure, add_seed, positive_float, positive_int
from ase_aff.errors import AFFError
from ase_aff.files import check_writable

if TYPE_CHECKING:
    from ase_aff.dynamics.job import MDRun


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", help="a .aff file")
    parser.add_argument(
        "start", nargs="?", help="a file whose last frame starts the run (default: a training frame)"
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default="md.traj",
        metavar="FILE",
        help=".traj or .xyz (default: md.traj)",
    )
    existing = parser.add_mutually_exclusive_group()
    existing.add_argument(
        "--resume", action="store_true", help="continue the output's run, with its settings unless given anew"
    )
    existing.add_argument("--overwrite", action="store_true", help="replace the files of an earlier run")

    # These have no defaults here, so that a resumed run can tell which were given.
    setting = parser.add_argument_group("dynamics").add_argument
    setting(
        "--ensemble",
        choices=["nvt", "nve", "npt"],
        type=str.lower,
        help="Langevin, Verlet, or Langevin in a cell that changes its size (default: nvt)",
    )
    setting(
        "--temperature",
        dest="temperature_K",
        type=positive_float,
        metavar="K",
        help="of the thermostat and of new velocities (default: 300, keeping any velocities in start)",
    )
    add_pressure(setting, "of an NPT run (default: 0)")
    setting("--timestep", dest="timestep_fs", type=positive_float, metavar="FS", help="(default: 0.5)")
    setting("--steps", dest="total_steps", type=positive_int, metavar="N", help="in all (default: 10000)")
    setting("--friction", dest="friction_per_ps", type=positive_float, metavar="PER_PS", help="(default: 10)")
    setting("--interval", type=positive_int, metavar="N", help="steps between saved frames (default: 10)")
    add_confine(setting, "default: none")
    add_seed(parser)

    watching = parser.add_argument_group("uncertainty").add_argument
    watching(
        "--threshold",
        type=positive_float,
        metavar="EV_PER_A",
        help="flag frames whose largest force uncertainty is above this (default: the model's own)",
    )
    watching("--stop", action="store_true", help="end the run at the first flagged frame")


def run(args: argparse.Namespace) -> None:
    import numpy as np

    output: Path = args.output
    plot, flagged = output.with_suffix(".png"), output.with_name(f"{output.stem}-flagged.xyz")
    md = _prepare(args, [plot, flagged])
    if md.steps_done >= md.settings.total_steps:
        print(f"{output} has all {md.steps_done} steps already. To go further, give a larger --steps.")
        if plot.exists():
            return
    try:
        with progress_bars(args.quiet) as progress:
            monitor = md.run(progress, output, flagged, args.threshold, args.stop)
    except KeyboardInterrupt:
        print(f"{output} holds the run up to step {md.steps_done}. Continue it with --resume.")
        raise
    except AFFError as error:
        if not md.history.steps:
            raise
        raise AFFError(f"The run failed after step {md.steps_done}, the last in {output}. {error}") from None
    history, settings = md.history, md.settings
    title = f"{md.atoms.get_chemical_formula()}, {settings.ensemble.upper()}"
    history.plot(plot, threshold=monitor.threshold, flagged=monitor.flagged, title=title)
    rows = [
        ("Run", f"{settings.ensemble.upper()}, {md.steps_done} steps, {history.time_ps[-1]:g} ps"),
        ("Mean temperature", f"{np.mean(history.temperature_K):.0f} K"),
        ("Trajectory", f"{output}, {len(history.steps)} frames"),
        ("Plot", str(plot)),
    ]
    if len(set(history.volume)) > 1:
        rows.insert(2, ("Mean volume", f"{np.mean(history.volume):.4g} Å³/atom"))
    if history.pressure_GPa:
        rows.insert(2, ("Mean pressure", f"{np.mean(history.pressure_GPa):.2f} GPa"))
    if settings.ensemble == "nve" and len(history.steps) > 1:
        drift = 1000 * np.polyfit(history.time_ps, history.total_energy, 1)[0] / len(md.atoms)
        rows.insert(2, ("Energy drift", f"{drift:.2g} meV/atom/ps"))
    if settings.confine:
        rows.insert(1, ("Confining sphere", f"radius {settings.confine:g} Å"))
    print_table(rows)
    print(monitor.summary())
    if monitor.flagged:
        print(f"To improve the model, label them (ase-aff label {flagged} --reference ...) and train again.")


def _prepare(args: argparse.Namespace, side_files: list[Path]) -> "MDRun":
    """Check everything that can be checked, and only then clear away what --overwrite allows."""
    from dataclasses import fields

    from ase_aff.domains.assembly import last_frame
    from ase_aff.dynamics.job import MDRun, MDSettings
    from ase_aff.dynamics.trajectory import check_format
    from ase_aff.models.model import load

    output: Path = args.output
    check_format(output)
    if output.exists() and not (args.resume or args.overwrite):
        raise AFFError(
            f"{output} exists already. Continue its run with --resume, replace it with --overwrite, "
            "or choose another name with -o."
        )
    is_continued = args.resume and output.exists()
    for path in [output, *side_files]:
        check_writable(path, overwrite=is_continued or args.overwrite)
    model = load(args.model)
    given = {f.name: value for f in fields(MDSettings) if (value := getattr(args, f.name)) is not None}
    if args.resume and (md := MDRun.resumed(model, output, given)) is not None:
        return md
    if args.resume and args.start is None:
        raise AFFError(
            f"There is no run in {output} to continue. Name its file with -o, or give a starting geometry."
        )
    start = None if args.start is None else last_frame(args.start)
    try:
        md = MDRun.new(model, start, given, args.seed)
    except AFFError as error:
        raise type(error)(f"{args.start or args.model}: {error}") from None
    output.unlink(missing_ok=True)
    if args.overwrite:
        for path in side_files:
            path.unlink(missing_ok=True)
    return md
