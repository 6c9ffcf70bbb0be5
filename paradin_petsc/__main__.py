"""`python -m paradin_petsc` is the `paradin` command."""

import sys

from paradin_petsc.app.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
