"""What one fit of the reservoir says of any row."""

import torch
from torch import Tensor

from .._loop import mask_at
from .._probe.logistic import probabilities
from .._probe.noise import posterior
from .._probe.rounds import EVEN_ODDS, doubt, trust_rare
from .._probe.sample import LEAST_CLASS_ROWS
from .._results import ClassificationResult, RegressionResult, Result
from .._torch import CPU, plain_numerics

# New rows were not fitted, so they are allowed this much more than the widest residual that the fit kept.
UNSEEN_ALLOWANCE = 1.25


class Opinion:
    """The fit's own verdict on the rows that it saw, which for classes is out of sample, and its head's on the rest."""

    def __init__(self, result: Result, keys: Tensor, numbers: Tensor, seed: int) -> None:
        self.result, self.keys, self.numbers, self.seed = result, keys, numbers, seed
        self.places = {key: place for place, key in enumerate(keys.tolist())}
        self.mask = result.mask.view(len(keys), -1)
        self.known = self.mask.to(CPU).numpy()  # looked up at every step, where NumPy is quicker

    @plain_numerics()
    def judge(self, X: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """For rows that the fit did not see: a `(rows, outputs)` mask, and how suspect each row is."""
        result = self.result
        outputs = torch.addmm(result.bias, X.to(result.weight), result.weight.T)
        y = y.to(outputs.device)
        if isinstance(result, RegressionResult):
            cut = result.residuals.view_as(self.mask).abs().where(self.mask, 0.0).amax(0)
            cut = UNSEEN_ALLOWANCE * cut + 32 * torch.finfo(outputs.dtype).eps * outputs.abs().amax(0)
            mask = mask_at((y - outputs).T, cut.clamp(min=torch.finfo(cut.dtype).tiny), self.seed).T
            return mask, result._suspicion_of(y - outputs, mask)

        assert isinstance(result, ClassificationResult)
        codes = torch.searchsorted(result.classes, y[:, 0].contiguous()).clamp(max=len(result.classes) - 1)
        rare = result.given_index.bincount(minlength=len(result.classes)) < LEAST_CLASS_ROWS
        beliefs = trust_rare(posterior(probabilities(outputs), result.transition, codes), rare, codes)
        residuals = doubt(beliefs, codes).where(result.classes[codes] == y[:, 0], 0.0)  # a new class is trusted too
        return mask_at(residuals, EVEN_ODDS, self.seed)[:, None], residuals - 1
