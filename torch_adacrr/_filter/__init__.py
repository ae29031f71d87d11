"""The one filter of batches, behind the trainer and the Lightning callback. Start at `row_filter.py`."""
