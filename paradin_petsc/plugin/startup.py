"""Runs our registration right after PETSc starts, without being the one to start it.

petsc4py reads the command line only in its first initialization, so starting PETSc here would lose the
options of a later petsc4py.init(sys.argv). Every way of starting goes through petsc4py.lib.ImportPETSc and
then the extension's _initialize, and that is where we wait.
"""

import sys
from collections.abc import Callable
from itertools import dropwhile
from types import ModuleType
from typing import Any

from ..errors import ParadinError
from . import blas, failure, library, registry, time_groups, worlds
from .library import petsc_is_running

# `paradin exec` puts its command line here, for scripts that never hand theirs to PETSc.
command_line: list[str] = []
# The C loader, or a command of ours, then registers the types and splits the ranks itself.
started_by_host = False

_started = False
_watched: list[ModuleType] = []


def start_as_host(arguments: list[str]) -> None:
    """Start PETSc on all ranks with our types, for a command that makes its own time groups."""
    import petsc4py

    global started_by_host
    started_by_host = True
    petsc4py.init(["paradin", *arguments])
    registry.register_types()


def attach() -> None:
    blas.limit_threads()
    try:
        import petsc4py.lib
    except ImportError:
        return  # `paradin doctor` has to run, to say so

    extension = sys.modules.get("petsc4py.PETSc")
    if extension is not None and petsc_is_running():
        _on_start(extension._initialize)
        return
    if extension is not None:
        _watch(extension)
    import_extension = petsc4py.lib.ImportPETSc
    petsc4py.lib.ImportPETSc = lambda arch=None: _watch(import_extension(arch))


def _watch(extension: Any) -> ModuleType:
    if extension in _watched:
        return extension
    _watched.append(extension)
    initialize = extension._initialize
    started_without_arguments = False

    def initialize_and_register(args: list[str] | None = None, comm: object = None) -> None:
        nonlocal started_without_arguments
        if not petsc_is_running():
            started_without_arguments = not args
            args = _with_command_line(args or [])
        elif started_without_arguments and args and args != command_line:
            # An import, perhaps of one of our modules, started PETSc ahead of this petsc4py.init(args).
            started_without_arguments = False
            library.insert_arguments(_with_command_line(args)[1:])
            if "-log_view" in args:
                extension.Log.begin()
        initialize(args, comm)
        if petsc_is_running():
            _on_start(initialize)

    extension._initialize = initialize_and_register
    return extension


def _with_command_line(arguments: list[str]) -> list[str]:
    if not arguments:
        return command_line
    options = list(dropwhile(lambda word: not word.startswith("-"), command_line[1:]))
    return arguments if set(options) <= set(arguments) else [*arguments, *options]


def _on_start(refresh_communicators: Callable[[], None]) -> None:
    global _started
    if _started:
        return
    _started = True
    try:
        blas.claim_work_space()
        if f"{__package__}.host" not in sys.modules:  # or the C loader has shown it
            time_groups.show_help()
        if started_by_host:
            return
        registry.register_types()
        groups = time_groups.requested_groups()
        if groups > 1:
            time_groups.split_world(groups)
            refresh_communicators()  # PETSc.COMM_WORLD and the default communicator are copies
        if worlds.has_other_ranks():
            failure.watch_script()
    except ParadinError as error:
        failure.report(failure.describe(error), 1)
        raise SystemExit(1) from None
