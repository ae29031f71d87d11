"""One iteration on one mini-batch of class labels: the plain form of the loop, judged by the head itself."""

import torch
from torch import Tensor

from ..._core.numerics import converted
from ..._loop.iteration import mask_at
from ..._loop.options import Options
from ..._rows.curvature import curvature
from ..._rows.rows import Rows
from ..labels.forms import one_hot
from ..linear.basis import Basis, apply_head
from ..linear.logistic import Logistic, probabilities
from ..prior.rounds import EVEN_ODDS
from .constrained import largest_weights

# A label is masked if the head finds it under this share as likely for its row as for the batch's average row.
# Being below 1, it keeps every row while the head knows nothing, and can never mask a whole class.
LEAST_LIFT = 0.7
# A batch is often separable, so its logistic fit is stopped early.
CORRECTIVE_STEPS = 20


def step_on_batch(
    rows: Rows, y: Tensor, weight: Tensor, bias: Tensor, options: Options, steps: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the new weight and bias, the mask, and each row's cross-entropy before the step."""
    X = torch.cat([chunk.float() for _, chunk in rows.chunks()])
    head = converted(torch.cat([weight.T, bias[None]]), X)
    basis = Basis.unchanged(X.square().mean(0))
    logits = apply_head(X, head)
    chances = probabilities(logits)
    lift = chances.gather(1, y[:, None])[:, 0] / chances.mean(0)[y]
    mask = mask_at(1 / (1 + lift / LEAST_LIFT), EVEN_ODDS, options.seed + steps)

    l2 = options.fixed_l2 or 0.0
    targets = one_hot(y.where(mask, -1), len(weight))
    problem = Logistic(lambda: [(X, targets)], basis, mask.sum().clamp(min=1), options.fit_intercept)
    if options.update == "fc":
        head = problem.fit(l2, head, tolerance=1e-4, steps=CORRECTIVE_STEPS)[0]
    else:
        gradient = problem.loss_and_gradient(head)[1]
        gradient[:-1] += l2 * head[:-1]
        gradient[-1] *= options.fit_intercept
        # Cross-entropy curves at most half as much as squared error does.
        lr = options.lr or 1 / (curvature(rows, options.fit_intercept).float() / 2 + l2 / len(y))
        head = head - lr / len(y) * gradient
    if options.sparsity is not None:
        head = head * largest_weights(head, basis.variances, options.sparsity)
    return head[:-1].T, head[-1], mask, -logits.log_softmax(1).gather(1, y[:, None])[:, 0]
