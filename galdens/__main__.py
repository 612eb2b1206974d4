"""`python -m galdens` is the `galdens` command."""

import sys

from galdens.cli import main

if __name__ == "__main__":
    sys.exit(main())
