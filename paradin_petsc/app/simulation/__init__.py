"""From a config to a solved TS. Nothing here writes a file."""
