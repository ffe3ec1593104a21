"""Serve a model's forces to i-PI, for path-integral dynamics.

Waits for i-PI, answers until it ends the run, and passes each bead's uncertainty as extras.

example:
  i-pi input.xml &
  ase-aff ipi aspirin.aff start.xyz --unix aspirin
"""

import argparse

from ase_aff.cli.options import positive_float, positive_int
from ase_aff.errors import AFFError

DEFAULT_PORT = 31415


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", help="a .aff file")
    parser.add_argument("start", help="the geometry given to i-PI, for the elements and their order")
    parser.add_argument("--unix", metavar="NAME", help='the <address> of a mode="unix" socket, or its path')
    parser.add_argument("--host", help='the <address> of a mode="inet" socket (default: localhost)')
    parser.add_argument("--port", type=_port, metavar="N", help=f"its <port> (default: {DEFAULT_PORT})")
    parser.add_argument(
        "--wait", type=positive_float, default=120, metavar="SECONDS", help="for i-PI to start (default: 120)"
    )


def run(args: argparse.Namespace) -> None:
    from ase_aff.domains.assembly import last_frame
    from ase_aff.ipi import serve
    from ase_aff.models.model import load
    from ase_aff.wording import in_milli

    if args.unix and (args.host or args.port):
        raise AFFError("Give either --unix, or --host and --port, as <ffsocket> in i-PI's input has it.")
    address = args.unix or (args.host or "localhost", args.port or DEFAULT_PORT)
    model, start = load(args.model), last_frame(args.start)
    tally = serve(model, start, address, wait_seconds=args.wait)
    print(
        f"i-PI ended the run. {tally.unsure_calls} of {tally.calls} force calls were over the threshold of "
        f"{in_milli(tally.threshold)} meV/Å. The largest uncertainty was "
        f"{in_milli(tally.largest_uncertainty)} meV/Å."
    )


def _port(text: str) -> int:
    if positive_int(text) > 65535:
        raise argparse.ArgumentTypeError(f"give a port from 1 to 65535, not {text}")
    return int(text)
