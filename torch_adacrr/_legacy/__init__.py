"""All that only older saved files need. `results.py` has parts of older results, and `pickles.py` older names."""
