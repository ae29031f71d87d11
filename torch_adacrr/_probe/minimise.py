"""L-BFGS. `torch.optim.LBFGS` reads several numbers back per step, and its first use imports the compiler."""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

BACKTRACKS = 20
# A loss that heads for zero, as on separable rows, is judged against this instead.
SMALL_LOSS = 1e-2


def minimise(
    objective: Callable[[Tensor], tuple[float, Tensor]], x: Tensor, tolerance: float, steps: int, memory: int
) -> tuple[Tensor, bool]:
    """Step until the expected gain is under `tolerance` of the loss. With no `memory`, this is gradient descent."""
    loss, gradient = objective(x)
    pairs: deque[tuple[Tensor, Tensor, float]] = deque(maxlen=memory)
    rate, calm = 1.0, 0
    for step in range(steps):
        direction = _direction(gradient, pairs, rate)
        gain = float(_dot(gradient, direction))
        # One small gain may only mean a short step, most of all without memory.
        calm = calm + 1 if gain <= tolerance * max(loss, SMALL_LOSS) else 0
        if gain <= 0 or (step and calm >= (1 if memory else 10)):
            return x, True
        for _ in range(BACKTRACKS):
            new_loss, new_gradient = objective(x - direction)
            if new_loss <= loss - 1e-4 * gain:
                break
            direction, gain = direction / 3, gain / 3
        else:
            return x, True  # float32 can tell no lower loss
        change = gradient - new_gradient
        curvature, size = torch.stack([_dot(direction, change), _dot(change, change)]).tolist()
        if curvature > 0 and size > 0:
            pairs.append((direction, change, curvature))
            rate = curvature / size
        x, loss, gradient = x - direction, new_loss, new_gradient
    return x, False


def _direction(gradient: Tensor, pairs: deque[tuple[Tensor, Tensor, float]], rate: float) -> Tensor:
    direction, shares = gradient.clone(), []
    for step, change, curvature in reversed(pairs):
        shares.append(_dot(step, direction) / curvature)
        direction.addcmul_(change, shares[-1], value=-1)
    direction *= rate
    for (step, change, curvature), share in zip(pairs, reversed(shares), strict=True):
        direction.addcmul_(step, share - _dot(change, direction) / curvature)
    return direction


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.dot(a.flatten(), b.flatten())
