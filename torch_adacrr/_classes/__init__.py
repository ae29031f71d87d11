"""Class labels and tags: P(true class | row) ∝ P(class | features) × P(what was recorded | class).

Per-row tensors are laid out `(rows, outputs, classes)`. Class labels have one output, and each tag is an output with
two classes. A head is `(features + 1, ...)`, with the bias last. Start reading at `fit.py`.
"""
