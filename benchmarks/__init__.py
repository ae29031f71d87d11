"""Benchmarks against peers. Run each as a script, from the top of the checkout."""
