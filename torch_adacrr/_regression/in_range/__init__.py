"""Wrong targets that are no outliers, such as shuffled, guessed or reversed scores. Start at `weights.py`."""
