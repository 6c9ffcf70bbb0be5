"""The `paradin` command: one file for each subcommand."""
