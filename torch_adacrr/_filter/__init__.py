"""The one filter of batches, behind `RobustLinearTrainer.mask` and so behind the Lightning callback.

Start reading at `row_filter.py`. It keeps rows in a `reservoir`, asks a `stored_fit` of them for verdicts, and lists
the `suspects` among the other rows. `targets.py` reads a batch's labels, and `soft_targets.py` those that are shares.
"""
