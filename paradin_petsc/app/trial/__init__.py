"""Runs a program that is not ours and watches it from outside, for `paradin try` and the benchmarks."""
