"""L-BFGS in its compact form. `torch.optim.LBFGS` reads several numbers back per step, and issues far more calls."""

from collections.abc import Callable

import torch
from torch import Tensor

MEMORY = 8
# A loss that heads for zero, as on separable rows, is judged against this instead.
SMALL_LOSS = 1e-2


def minimise(
    objective: Callable[[Tensor], tuple[Tensor, Tensor]], x: Tensor, tolerance: float, steps: int, descend: bool = False
) -> tuple[Tensor, bool]:
    """Step until the expected gain is under `tolerance` of the loss. With `descend`, by the gradient alone."""
    moves, changes = x.new_zeros(2, MEMORY, len(x))
    ages = x.new_zeros(MEMORY)
    value, gradient = objective(x)
    direction, accepted = gradient, 0
    loss, gain = torch.stack([value.float(), gradient @ direction]).tolist()
    for _ in range(steps):
        if gain <= torch.finfo(x.dtype).eps * loss or gain == 0:
            return x, True
        trial = x - direction
        value, new_gradient = objective(trial)
        slot = accepted % MEMORY
        moves[slot], changes[slot] = direction, gradient - new_gradient
        ages[slot].fill_(accepted + 1)
        # The next direction is made before the trial is judged, so that a step reads its numbers back at once.
        following = _direction(new_gradient, moves, changes, ages * (not descend), slot)
        new_loss, new_gain = torch.stack([value.float(), new_gradient @ following]).tolist()
        if not new_loss < loss:
            direction, gain = direction / 3, gain / 3
            continue
        # A gradient step's gain understates what is left by the problem's condition number.
        if max(new_gain, 0) <= tolerance * max(new_loss, SMALL_LOSS) / (10 if descend else 1):
            return trial, True
        x, loss, gradient, direction, gain, accepted = trial, new_loss, new_gradient, following, new_gain, accepted + 1
    return x, False


def _direction(gradient: Tensor, moves: Tensor, changes: Tensor, ages: Tensor, newest: int) -> Tensor:
    """The inverse Hessian times the gradient (Byrd, Nocedal and Schnabel 1994). Pairs of age zero play no part."""
    inner, outer = moves @ changes.T, changes @ changes.T
    curvature = inner.diagonal()
    rate = (curvature[newest] / outer[newest, newest]).nan_to_num(1.0, 1.0).abs()
    used = (curvature > 0) & (ages > 0)
    ordered = torch.where((ages[:, None] <= ages) & used & used[:, None], inner, (~used).to(inner).diag())
    inverse = torch.linalg.inv_ex(ordered).inverse * used
    first = inverse @ (moves @ gradient)
    second = (curvature * first + rate * (outer @ first - changes @ gradient)) @ inverse
    return torch.addmv((gradient - first @ changes) * rate, moves.T, second)
