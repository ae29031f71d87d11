"""`outliers="auto"`: whether it is whole rows that are wrong, or single cells."""

import torch
from torch import Tensor

from ..._core.centre import densest_windows
from ..._core.numerics import count_alike

# With this many known outputs or fewer, a row says little more than its cells do, and each is fitted apart.
FEW_OUTPUTS = 5
# A cell is wild if its residual is this many times its output's noise level.
WILD = 6.0
# An output is sparse, as a rectified one is, if this share of its values are the same.
SPARSE_SHARE = 0.2
# Fitting each output apart is slow, so it must save at least this share of the head's variance.
LEAST_SAVING = 0.02
# The choice is made on at most this many rows and outputs.
MOST_ROWS, MOST_OUTPUTS = 2048, 128
# Its missing outputs are filled with predictions this many times.
FILLINGS = 12


def cells_are_wrong(y: Tensor, predicted: Tensor, kept: Tensor) -> bool:
    """Return whether masking whole rows, as `kept` does, costs more than masking cells would.

    Masking rows costs the wild cells that stay in kept rows, and the right cells that go with dropped ones. Masking
    cells costs the rows that are wrong as a whole, as some of their cells look right.
    """
    residuals, swapped = y - predicted, y.roll(len(y) // 2, 0) - predicted
    # Most cells may be wild, so the densest quarter of them gives the noise level. Few rows understate it.
    # A sparse output's commonest value would be that quarter, and make its other values look wild. Those have a long
    # tail too, so they get twice the room.
    copies = count_alike(y[kept].T.nan_to_num(torch.inf).contiguous()) * y[kept].T.isfinite()
    sparse = (copies == copies.amax(1, keepdim=True)) & (copies > SPARSE_SHARE * (copies > 0).sum(1, keepdim=True))
    own = residuals[kept].T.masked_fill(sparse, torch.inf).nan_to_num(torch.inf, torch.inf, torch.inf)
    centre = densest_windows(own.sort().values, (1 / 4,))
    quartile = (own - centre).abs().sort().values.gather(1, own.isfinite().sum(1, keepdim=True) // 4)[:, 0]
    level = (quartile / 0.32 * (1 + 8 / own.isfinite().sum(1).sqrt())).clamp(min=1e-3) * (1 + sparse.any(1))
    sizes, swapped = ((part - centre.T).abs() / level for part in (residuals, swapped))

    def closeness(cells: Tensor) -> Tensor:
        return (cells < 0.5).sum() / (cells <= WILD).sum().clamp(min=1)

    squares = sizes[kept].square().nan_to_num(0.0)
    stayed = (squares.where(squares > WILD**2, 0.0).sum(0) / squares.sum(0).clamp(min=1e-12)).mean()
    # The other cells of such rows are right as far as they lie closer to the fit than another row's would.
    spoilt, by_chance = sizes[~kept & (sizes > WILD).any(1)], closeness(swapped) - 0.05
    right = ((closeness(spoilt) - by_chance) / (closeness(sizes[kept]) - by_chance)).clamp(0, 1)
    lost = right * (spoilt <= WILD).sum() / (~y.isnan()).sum() * len(y)
    wrong_rows = ((~kept & y.isfinite().any(1)).sum() - lost) / len(y)
    return bool(stayed + lost / (lost + kept.sum()) > wrong_rows + LEAST_SAVING)
