"""Measuring models when the validation labels are wrong too. Start at `evaluate.py`."""
