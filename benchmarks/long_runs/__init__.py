"""Runs of thousands of fixed steps, against the quickest stock options for the same steps."""
