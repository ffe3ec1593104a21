"""Fetch the public data that the tests and benchmarks use, into the folder that ASE_AFF_DATA names.

A file that is there already with the right checksum is kept, and one with another is replaced.
"""

import argparse
import sys
from collections.abc import Sequence

import pooch

from scripts import data_sets


def fetch(host: str) -> list[str]:
    """Try every file, and return the names of those that could not be had."""
    failed = []
    for name, source in data_sets.SOURCES.items():
        path, url = data_sets.DATA / name, f"{host.rstrip('/')}/{source.address}"
        try:
            pooch.retrieve(url, f"sha256:{source.sha256}", fname=path.name, path=path.parent)
        except (OSError, ValueError) as error:  # the second is a wrong checksum
            print(f"Could not fetch {name}: {error}", file=sys.stderr)
            failed.append(name)
    return failed


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m scripts.fetch_data", description=__doc__)
    parser.add_argument(
        "--host",
        default=data_sets.HOST,
        help="what serves OWNER/REPOSITORY/COMMIT/PATH (default: %(default)s)",
    )
    failed, total = fetch(parser.parse_args(argv).host), len(data_sets.SOURCES)
    print(f"{total - len(failed)} of {total} files are in {data_sets.DATA}, with the right checksums.")
    print("These cannot be supplied. The tests and benchmarks skip what needs them, and say so:")
    for pattern, reason in data_sets.UNAVAILABLE.items():
        print(f"  {pattern:<32}{reason}")
    if failed:
        print(f"Error: {len(failed)} not fetched, as said above. Run this again to retry.", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
