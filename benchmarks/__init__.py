"""Measurements of the product. scripts/benchmark and scripts/reproduce-paper run them."""
