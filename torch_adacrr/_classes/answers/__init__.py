"""Verified rows: which to offer, what their answers teach, and what they show of the data and the head."""
