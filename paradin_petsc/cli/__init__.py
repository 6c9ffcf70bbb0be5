"""Commands, config files, output and plots."""
