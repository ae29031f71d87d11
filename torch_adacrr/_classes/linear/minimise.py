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
    # The pairs are kept in a ring. For each newest slot, which pairs are no newer than which.
    ages = (torch.arange(MEMORY, device=x.device)[:, None] - torch.arange(MEMORY, device=x.device)) % MEMORY
    earlier = (ages[..., None] >= ages[:, None]).to(x.dtype)
    value, gradient = objective(x)
    direction, accepted = gradient, 0
    loss, gain = torch.stack([value.float(), gradient @ direction]).tolist()
    for _ in range(steps):
        if gain <= torch.finfo(x.dtype).eps * loss or gain == 0:
            return x, True
        trial = x - direction
        value, new_gradient = objective(trial)
        slot = accepted % MEMORY
        moves[slot] = direction
        torch.sub(gradient, new_gradient, out=changes[slot])
        # The next direction is made before the trial is judged, so that a step reads its numbers back at once.
        following = _direction(new_gradient, moves, changes, None if descend else earlier[slot], slot)
        new_loss, new_gain = torch.stack([value.float(), new_gradient @ following]).tolist()
        if not new_loss < loss:
            direction, gain = direction / 3, gain / 3
            continue
        # A gradient step's gain understates what is left by the problem's condition number.
        if max(new_gain, 0) <= tolerance * max(new_loss, SMALL_LOSS) / (10 if descend else 1):
            return trial, True
        x, loss, gradient, direction, gain, accepted = trial, new_loss, new_gradient, following, new_gain, accepted + 1
    return x, False


def _direction(gradient: Tensor, moves: Tensor, changes: Tensor, earlier: Tensor | None, newest: int) -> Tensor:
    """Return the inverse Hessian times the gradient (Byrd, Nocedal and Schnabel 1994). Without pairs, only scale it."""
    inner = moves @ changes.T
    curvature = inner.diagonal()
    rate = (curvature[newest] / (changes[newest] @ changes[newest])).nan_to_num_(1.0, 1.0).abs_()
    if earlier is None:
        return gradient * rate
    # A pair that is empty, or that rounding has spoilt, gets so high a curvature that it plays no part.
    ordered = inner * earlier
    ordered.diagonal().masked_fill_(curvature <= 0, 1e30)
    inverse = torch.linalg.inv_ex(ordered).inverse
    first = inverse @ (moves @ gradient)
    downhill = torch.addmv(gradient, changes.T, first, alpha=-1).mul_(rate)
    return torch.addmv(downhill, moves.T, torch.addmv(curvature * first, changes, downhill, alpha=-1) @ inverse)
