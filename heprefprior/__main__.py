"""`python -m heprefprior`."""

import sys

from heprefprior.cli import main

if __name__ == "__main__":
    sys.exit(main())
