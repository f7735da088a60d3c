"""Benchmarks. `python -m examples.benchmarks --help` lists them."""
