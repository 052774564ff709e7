"""Accuracy and speed measurements; run ``python -m benchmarks`` for the list."""
