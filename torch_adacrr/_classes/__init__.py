"""Class labels and tags: P(true class | row) ∝ P(class | features) × P(what was recorded | class).

Start reading at `fit.py`, which runs the stages in order, and at `model.py`, which turns them into verdicts.

- `labels/` is the second factor: the forms that labels take, and how they go wrong.
- `prior/` is the first factor, estimated out of sample. Its `rounds.py` is the whole unaided model.
- `answers/` is what verified rows add: a correction to the product, and the audit.
- `head/` fits the head that the user gets, by `recipe.py`.
- `linear/` holds the solvers that those share.

Per-row tensors are laid out `(rows, outputs, classes)`. Class labels have one output, and each tag is an output with
two classes. A head is `(features + 1, ...)`, with the bias last.
"""
