"""Robust least squares. Start at `solve.py`.

Each folder imports only from those before it: `linear`, `special`, `search`, `in_range`, `summary`.
`rowwise` stands apart: it fits vector targets under one mask.

Per-row tensors are laid out `(outputs, rows)`, per-output numbers `(outputs, 1)`, and coefficients
`(outputs, features + 1)` with the bias last. Outputs share the passes over `X` and nothing else.
"""
