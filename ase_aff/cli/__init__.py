"""The `ase-aff` command. Each subcommand is a module here with `add_arguments` and `run`."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from ase_aff import __version__
from ase_aff.cli.display import plain_messages
from ase_aff.cli.options import positive_int
from ase_aff.errors import AFFError

COMMANDS = {
    "demo": "train on the aspirin frames that come with the package, and run dynamics",
    "train": "train a model on labelled frames of one molecule",
    "info": "describe a model file",
    "md": "run molecular dynamics with a model",
    "evaluate": "test a model on labelled frames and write a report",
    "learn": "grow a model from one geometry by active learning",
    "profile": "find the barrier and the free energy of a reaction or a torsion",
    "conformers": "list the conformers, with their energies and populations",
    "spectrum": "compute an infrared spectrum, harmonic and from dynamics",
    "label": "compute energies and forces for frames with a reference method",
    "convert": "merge labelled frames into one file in eV and Å",
    "ipi": "serve a model's forces to i-PI",
}

EXAMPLE = """example:
  ase-aff train run.traj -o aspirin.aff
  ase-aff md aspirin.aff run.traj --temperature 300

`ase-aff COMMAND --help` describes a command."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    try:
        _run(arguments)
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (AFFError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except MemoryError:
        print("Error: out of memory. Close other programs or use fewer frames.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        return 130
    return 0


def build_parser(chosen: str | None) -> argparse.ArgumentParser:
    """The parser, with the options of the chosen command only, so that no other is imported."""
    parser = argparse.ArgumentParser(
        prog="ase-aff",
        description="Molecular force fields with uncertainty for ASE.",
        epilog=EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"ase-aff {__version__}")
    commands = parser.add_subparsers(title="commands", dest="subcommand", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        # An abbreviated flag in a user's script would break when a later release adds a similar one.
        command = commands.add_parser(
            name, help=summary, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
        )
        if name == chosen:
            _add_options(command, name)
    return parser


def _add_options(command: argparse.ArgumentParser, name: str) -> None:
    module = import_module(f"{__name__}.{name}")
    command.description = module.__doc__
    module.add_arguments(command)
    command.set_defaults(run_subcommand=module.run)
    shared = command.add_argument_group("options of every command")
    shared.add_argument(
        "--threads",
        type=positive_int,
        metavar="N",
        help="threads to compute with (default: OMP_NUM_THREADS, or every core that the job may use)",
    )
    shared.add_argument("-q", "--quiet", action="store_true", help="show no progress")


def _run(arguments: list[str]) -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # not every terminal has an Å
    parser = build_parser(arguments[0] if arguments else None)
    args = parser.parse_args(arguments)
    if args.subcommand is None:
        parser.print_help()
        return
    if args.threads is not None:
        from ase_aff.resources import set_threads

        set_threads(args.threads)
    with plain_messages(args.quiet):
        args.run_subcommand(args)
    sys.stdout.flush()
