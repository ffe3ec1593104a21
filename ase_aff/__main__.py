"""`python -m ase_aff` is the `ase-aff` command."""

import sys

from ase_aff.cli import main

if __name__ == "__main__":
    sys.exit(main())
