"""Vector targets whose rows are right or wrong as a whole, as when pairs are mismatched. Start at `solve.py`.

Unlike the rest of `_regression`, per-row tensors here are laid out `(rows, outputs)`.
"""
