"""`python -m qfgp` is the `qfgp` command."""

import sys

from qfgp._cli import main

if __name__ == "__main__":
    sys.exit(main())
