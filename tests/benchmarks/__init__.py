"""Speed and memory, as ratios to a peer or to one sort in the same run: ``python -m tests.benchmarks``."""
