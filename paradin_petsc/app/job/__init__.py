"""What `paradin run` does around a simulation: recording, restart, progress and the report."""
