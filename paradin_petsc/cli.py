"""Keeps a `paradin` script working that an older checkout installed: it imports `paradin_petsc.cli.main`."""

import sys

from paradin_petsc.app.cli import main

sys.modules[f"{__name__}.main"] = main
