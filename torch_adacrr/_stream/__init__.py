"""The filter behind the trainer and the callback. It stores a sample of the rows, fits it, and judges each batch.

Start with `filter.py`. `steps.py` adds what a user's own loop needs, and `epochs.py` what a Lightning run does.
"""
