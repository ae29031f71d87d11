"""Benchmarks that switch private parts off, which those in `benchmarks/` may not reach."""
