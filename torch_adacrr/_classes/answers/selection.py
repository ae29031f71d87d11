"""How far answers show how common each outcome is.

People answer what they know: one class, say, or only the mistakes. Such answers show which rows differ, but not the
classes' shares or the share of right labels. Only rows that were picked without regard to their answer show those.
"""

import torch
from torch import Tensor

from ..labels.forms import chance_of, one_hot
from .correction import Beliefs
from .fair import HALF_FAIR
from .raking import Margins

# Answers outside the fair sample are half believed once they hold this many confirmations and this many corrections.
HALF_RANDOM = 5
# And they are half believed if a random draw would be so unlike the other rows only this often.
UNLIKELY = 0.01


def like_a_random_draw(population: Beliefs, answered: Beliefs, answers: Tensor) -> Tensor:
    """Return how far, from 0 to 1, the answered rows look like a random draw from the `population`.

    Picking by the answer leaves a trace in what was believed of the rows beforehand, which chi-squared tests measure.
    """
    # Checking only rows that have a label is no picking by the answer, so the others are left out of the comparison.
    labelled = answered.given >= 0
    population, answered = population.take(population.given >= 0), answered.take(labelled)
    confirmed = answers[labelled] == answered.given
    rarer = torch.minimum(confirmed.sum(), (~confirmed).sum())
    belief = rarer.float() / (rarer + HALF_RANDOM)
    for everyone, picked in zip(_traits(population), _traits(answered), strict=True):
        distance = (
            len(picked) * ((picked.mean(0) - everyone.mean(0)).square() / (everyone.var(0, correction=0) + 1e-4)).sum()
        )
        chance = torch.special.gammaincc(torch.full_like(distance, everyone.shape[1] / 2), distance / 2)
        belief = belief * chance / (chance + UNLIKELY)
    return belief.nan_to_num(0.0)


def supported_margins(before: Margins, after: Margins, fair: Beliefs, answers: Tensor, least: Tensor) -> Margins:
    """Move each margin from `before` towards `after`, as far as the fair sample bears out, and by `least` anyway."""
    size_change, right_change = after.sizes - before.sizes, after.right - before.right
    along_sizes = size_change.expand_as(fair.posterior) / size_change.square().sum().clamp(min=1e-12)
    along_right = one_hot(fair.given, len(size_change)) * right_change / right_change.square().clamp(min=1e-12)
    sizes, right = (_borne_out(along, fair.posterior, answers).maximum(least) for along in (along_sizes, along_right))
    return Margins(before.sizes + sizes * size_change, before.right + right * right_change)


def _borne_out(progress: Tensor, posterior: Tensor, answers: Tensor) -> Tensor:
    """Return how much of a change the fair sample shows, from 0 to 1.

    `progress` is `(fair rows, classes)`: how far along the change each possible answer lies. A skipped row counts as
    the answer that lies least far.
    """
    seen = progress.gather(1, answers.clamp(min=0)[:, None])[:, 0].where(answers >= 0, progress.amin(1))
    beyond_expected = (seen - torch.linalg.vecdot(progress, posterior)).sum() / max(len(answers), 1)
    return beyond_expected.clamp(0, 1) * len(answers) / (len(answers) + HALF_FAIR)


def _traits(rows: Beliefs) -> tuple[Tensor, Tensor]:
    return rows.posterior, chance_of(rows.posterior, rows.given)[:, None]
