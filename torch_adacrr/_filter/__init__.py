"""The one filter of batches, behind the trainer and the Lightning callback.

Start reading at `row_filter.py`. It keeps rows in a `reservoir`, and asks a `stored_fit` of them for verdicts.
"""
