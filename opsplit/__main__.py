"""`python -m opsplit`."""

import sys

from opsplit.cli import main

if __name__ == "__main__":
    sys.exit(main())
