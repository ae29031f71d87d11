"""Each fold's linear heads: a blend of the discriminants, and a logistic head with a tuned penalty."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._loop.iteration import Monitor
from ..._rows.rows import row_slices
from ..linear.basis import Basis
from ..linear.logistic import Logistic, forward_errors, probabilities
from ..linear.mixture import combine, fit_mixture
from ..sample import FOLDS, Sample

# The precision of the prior that holds the blend near its start, where few rows would let it wander.
BLEND_PULL = 10.0
# The penalties for each axis, so that each expects the same move of the logits at any width. The first allows none.
PENALTIES = (1e6, 1.0, 0.1, 0.01, 0.001, 0.0001)
# A logistic fit starts near its optimum, and its last digits change no prediction.
TOLERANCE, STEPS = 1e-3, 12
# Where there are several, each takes as many steps as this many multiplications allow, within these bounds.
WORK, FEWEST_STEPS, MOST_STEPS = 1e9, 5, 30
# A costly path ends at the first penalty that is this many nats behind the best.
CLEAR_LOSS = 2.0


class Scorers(NamedTuple):
    """The heads are `(axes + 1, folds, outputs, classes)`. Each fold's was fitted without that fold's rows."""

    discriminants: Tensor  # the three of `fit_discriminants`, stacked
    blend: Tensor  # (3, outputs): their weights
    heads: Tensor  # the blend, or logistic heads that are drawn towards it
    l2: Tensor  # (outputs, 1): the penalty on their distance from it

    @classmethod
    def blended(cls, sample: Sample, discriminants: Tensor, start: Tensor, evidence: Tensor) -> "Scorers":
        """Find the weights under which the discriminants alone make the held-out `evidence` likeliest."""
        # With no neighbours to show how common each class is, the sizes start at full weight, as Bayes's rule has them.
        start = torch.cat([start[:2], torch.ones_like(start[:1])])
        blend = fit_mixture(sample.held_out_each(discriminants), start, evidence, BLEND_PULL)
        l2 = torch.full_like(blend[:1].T, PENALTIES[0] * sample.Z.shape[1])
        return cls(discriminants, blend, combine(blend, discriminants), l2)

    def tuned(self, sample: Sample, hints: Tensor, evidence: Tensor, monitor: Monitor) -> "Scorers":
        """Fit logistic heads with a forward correction, under the penalty that makes held-out `evidence` likeliest.

        `hints` are what is known of each row's class beside its features, scaled to add up to one.
        """
        visible, steps = hints[:, None] * (1 - sample.own_fold), affordable_steps(sample, self.heads)
        # Where a fit is costly, one fold has rows enough to choose.
        folds = 1 if is_costly(sample, self.heads) else FOLDS
        problem, centre = logistic_on(sample, visible[:, :folds], monitor, forward=True), self.heads[:, :folds]

        def likelihood(heads: Tensor) -> Tensor:
            logits = sample.held_out(heads)
            return forward_errors(probabilities(logits), evidence[: len(logits)])[0].log().sum(0)

        heads, best, chosen, most = centre, centre, self.l2, likelihood(centre)
        for l2 in (penalty * sample.Z.shape[1] for penalty in PENALTIES[1:]):
            heads = problem.fit(l2, heads, TOLERANCE, steps=steps, centre=centre)[0]
            better = (found := likelihood(heads)) > most
            # A signal in a faint direction may show only after worse penalties, so a cheap path runs to its end.
            if steps < MOST_STEPS and (found < most - CLEAR_LOSS).all():
                break
            best, chosen, most = heads.where(better, best), chosen.masked_fill(better, l2), most.maximum(found)
        if folds < FOLDS:
            problem, centre = logistic_on(sample, visible[:, 1:], monitor, forward=True), self.heads[:, 1:]
            best = torch.cat([best, problem.fit(chosen, centre, TOLERANCE, steps=steps, centre=centre)[0]], 1)
        return self._replace(heads=best, l2=chosen)

    def refitted(
        self, sample: Sample, discriminants: Tensor, targets: Tensor, evidence: Tensor, monitor: Monitor
    ) -> "Scorers":
        """Fit to new soft labels. They hold traces of the held-out labels, so they may not choose a new penalty."""
        new = self.blended(sample, discriminants, self.blend, evidence)
        problem = logistic_on(sample, targets[:, None] * (1 - sample.own_fold), monitor)
        start = new.heads + self.heads - combine(self.blend, self.discriminants)
        heads = problem.fit(self.l2, start, TOLERANCE, steps=affordable_steps(sample, start), centre=new.heads)[0]
        return new._replace(heads=heads, l2=self.l2)


def affordable_steps(sample: Sample, heads: Tensor) -> int:
    return min(max(int(WORK / (len(sample.Z) * heads.numel())), FEWEST_STEPS), MOST_STEPS)


def is_costly(sample: Sample, heads: Tensor) -> bool:
    return affordable_steps(sample, heads) == FEWEST_STEPS


def logistic_on(sample: Sample, targets: Tensor, monitor: Monitor, forward: bool = False) -> Logistic:
    """Return the problem of fitting several heads, each to its own `(rows, heads, outputs, classes)` soft labels."""

    def passes() -> Iterator[tuple[Tensor, Tensor]]:
        monitor.show("fitting the head")
        places = row_slices(len(targets), targets.shape[1:].numel() // 2, targets.device)
        return ((sample.Z[place], targets[place]) for place in places)

    total = (targets.sum() / targets.shape[1:-1].numel()).clamp(min=1)
    return Logistic(passes, Basis.unchanged(sample.basis.variances), total, forward=forward)
