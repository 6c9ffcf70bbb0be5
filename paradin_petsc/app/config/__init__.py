"""Config files, read and checked without starting PETSc. docs/configs.md describes them."""

from paradin_petsc.app.config.sections import CheckpointConfig, Config, OutputConfig, TimeConfig, load_config

__all__ = ["CheckpointConfig", "Config", "OutputConfig", "TimeConfig", "load_config"]
