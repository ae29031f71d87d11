"""Study a sample: judge its labels out of sample, and distil a teacher for all other rows."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._loop import Monitor, Record, iterate
from . import noise
from .basis import Basis
from .crowd import correct_for_crowds
from .folds import fit_fold_heads
from .logistic import SoftLabels
from .rounds import Rounds, doubt, trust_rare
from .sample import Sample
from .strays import find_strays, likeness
from .teacher import Teacher, Verdicts

# The features must explain the labels by this much log-likelihood before any label is doubted.
LEAST_EVIDENCE = 5.0
# The penalty when they do not, and so none can be tuned: a unit Gaussian prior on standardised weights.
DEFAULT_PENALTY = 1.0
# The final labels are cleaner than those that the penalty was tuned on, so they need a little less of it.
FINAL_PENALTY = 0.7
# A masked row is not relabelled if it is less like its class than all but this share of the kept rows are.
UNLIKE_SHARE = 0.05


class Study(NamedTuple):
    teacher: Teacher
    verdicts: Verdicts  # in the order that the rows were given
    informed: bool  # whether the features say anything of the labels
    noise_fraction: float
    basis: Basis
    l2: float
    head: Tensor  # the mean of the folds' heads, a start for the final one
    logit_spread: float  # of a head that is calibrated
    converged: bool
    history: list[Record]


def study(X: Tensor, y: Tensor, classes: int, intercept: bool, seed: int, monitor: Monitor) -> Study:
    sample = Sample(X, y, classes, intercept, seed)
    y = sample.y
    rounds = Rounds(sample)
    converged = iterate(rounds, monitor, "rounds")
    assert rounds.best is not None
    scores, transition, weights = rounds.best.scores, rounds.best.transition, rounds.best.mixture.weights
    labels, discriminant = [SoftLabels.of(beliefs) for beliefs in rounds.beliefs], rounds.discriminant
    del rounds

    folds = fit_fold_heads(sample, labels, transition, monitor)
    scores = torch.cat([scores, folds.logits[None]])
    mixture = noise.mix(scores, torch.nn.functional.pad(weights, (0, 1), value=1.0) / 2, transition, y)
    counted = noise.estimate_transition(mixture.prior, y)
    mixture = noise.mix(scores, mixture.weights, counted, y)
    prior = mixture.prior
    mixture, transition = noise.likeliest_noise(mixture, counted, y)
    informed = mixture.log_likelihood > _chance_log_likelihood(y) + LEAST_EVIDENCE
    rare = sample.rare if informed else torch.ones_like(sample.rare)
    beliefs = trust_rare(mixture.posterior, rare, y)

    head = torch.stack(folds.heads).mean(0)
    stretch, say, transition = correct_for_crowds(
        prior, scores[0], discriminant.scores(beliefs), counted, transition, y
    )
    sharpness = noise.mix(folds.logits[None], weights.new_ones(1), transition, y).weights
    teacher = _distil(sample, stretch * sharpness * head, say, discriminant.fit(beliefs)[:2], beliefs, transition, rare)
    stray_weights, prior = find_strays(sample, teacher.class_directions, mixture, transition)
    teacher = replace(teacher, stray_weights=stray_weights)
    verdicts = teacher.verdicts(sample.X, y, stretch * prior.log() + say * scores[0], seed)

    return Study(
        teacher=teacher,
        verdicts=verdicts.take(sample.order.argsort()),
        informed=informed,
        noise_fraction=float(doubt(beliefs, y).mean()),
        basis=sample.basis,
        l2=FINAL_PENALTY * folds.l2 if informed else DEFAULT_PENALTY,
        head=head if informed else sample.zero_head(),
        logit_spread=float(sharpness * sample.basis.logit_spread(head)),
        converged=converged,
        history=monitor.history,
    )


def _chance_log_likelihood(y: Tensor) -> float:
    sizes = y.bincount().double()
    return float(torch.xlogy(sizes, sizes / len(y)).sum())


def _distil(
    sample: Sample,
    head: Tensor,
    say: Tensor,
    discriminant: tuple[Tensor, ...],
    beliefs: Tensor,
    transition: Tensor,
    rare: Tensor,
) -> Teacher:
    """A linear teacher: the calibrated logistic head, plus the discriminant's say."""
    weights, biases = sample.axes @ discriminant[0], discriminant[1]
    linear = torch.cat([sample.basis.to_columns(head[:-1]), head[-1:]])
    linear += say * torch.cat([weights, (biases - sample.centre @ weights)[None]])

    sums = beliefs.T @ sample.X - beliefs.sum(0)[:, None] * sample.centre
    directions = torch.nn.functional.normalize(sums, dim=1)
    believed = doubt(beliefs, sample.y) < 0.5
    alike = likeness(sample.X, sample.centre, directions, sample.y).where(believed, torch.inf).sort().values
    least = alike[(UNLIKE_SHARE * believed.sum()).long()]
    return Teacher(replace(sample.basis, axes=None), linear, transition, rare, sample.centre, directions, least, None)
