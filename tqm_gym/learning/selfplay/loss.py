"""What the estimator's network minimises. The trainer knows the true errors, and the network not.

A round's loss is the expected rise of a soft maximum of the errors. It is summed exactly over every
query and answer, so the chances need no policy gradient, and it is known for every sample. Part of
it is taken at the worst sample, as if an adversary that looks ahead played this round. So the
network cannot gain by fitting the habits of the adversaries that it has met.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from tqm_gym.estimators.parts.account import EVEN_SHARE, GUIDE_SHARES, LARGEST_SHARE, Plan
from tqm_gym.estimators.selfplay import (
    BELIEFS,
    MIXED,
    READ,
    STEER,
    Reads,
    Sets,
    gains_of,
    positive,
    rate_of,
    squashed,
)

LAST_STRETCH = 0.15  # Of the game: the soft maximum sharpens as if this much were always left.
WORST_SHARPNESS = 100.0  # Of the soft maximum over the samples, whose losses are about 1.
FINAL_SHARPNESS = 20.0


class Rounds(NamedTuple):
    """Moments of games of one size, a row each. Errors are signed and in rounds."""

    inputs: Tensor  # (rows, n, inputs)
    errors: Tensor  # Of the credits, before the correction.
    samples: Tensor  # What was played next.
    progress: Tensor  # 1 once the game is over.


def planned(weights: Mapping[str, Tensor], inputs: Tensor, cells: float, span: int) -> Plan:
    """`SelfPlay.think` in torch."""
    n, hidden = inputs.shape[1], inputs[..., :READ]
    for name, layer in weights.items():
        hidden = hidden @ layer[:-1] + layer[-1]
        hidden = hidden if name == "last" else hidden.relu()
    sets, gains = hidden.unbind(-1), positive(hidden[..., : Sets.EVENLY + 1])
    mixed = (gains[..., :MIXED] * inputs[..., Reads.BY_RECENT :]).sum(-1) + gains[..., Sets.EVENLY]
    shares = torch.tensor(GUIDE_SHARES) + STEER * hidden.narrow(-1, Sets.RECENT_CDF, BELIEFS)
    guide = (shares * inputs.narrow(-1, Reads.RECENT_CDF, BELIEFS)).sum(-1)
    up_gain, down_gain = gains_of(sets[Sets.GAIN], sets[Sets.TILT])
    return Plan(
        chances=(1 - EVEN_SHARE) * mixed / mixed.sum(-1, keepdim=True) + EVEN_SHARE / n,
        guide=(torch.arange(1, n + 1) / (n + 1) + STEER * sets[Sets.GUIDE] + guide).clamp(0, 1),
        up_rate=rate_of(sets[Sets.UP_RATE], cells),
        down_rate=rate_of(sets[Sets.DOWN_RATE], cells),
        up_gain=up_gain,
        down_gain=down_gain,
        correction=STEER * squashed(sets[Sets.CORRECTION]) * span / cells,
    )


def kernels(plan: Plan) -> Tensor:
    """Return what a surprise of 1 at a query adds to a credit, as (rows, query, threshold)."""
    n = plan.chances.shape[1]
    above = torch.ones(n, n).triu()

    def one_way(rate: Tensor, gain: Tensor, upwards: bool) -> Tensor:
        share = (rate * plan.chances).clamp(max=LARGEST_SHARE)
        decay = -torch.log1p(-share)
        passed = decay.cumsum(1) if upwards else decay - decay.cumsum(1)
        start = passed + (share / plan.chances).log()
        fade = (start[:, :, None] - passed[:, None]).clamp(-30, 30).exp()
        return fade * (above if upwards else above.T) * gain[:, None]

    return one_way(plan.up_rate, plan.up_gain, True) + one_way(
        plan.down_rate, plan.down_gain, False
    )


def potentials(plan: Plan, errors: Tensor, sharpness: Tensor) -> Tensor:
    """Return the expected `log sum cosh(sharpness * error) / sharpness` after each sample."""
    n, beta = errors.shape[1], sharpness[:, None, None]
    counted = (torch.arange(n + 1) <= torch.arange(n)[:, None]).float()  # (threshold, sample)
    ahead = errors + plan.guide
    top = ahead.detach().abs().amax(1)[:, None, None] * beta
    spread = kernels(plan) * beta
    after_no = ahead[:, None] * beta - spread * plan.guide[:, :, None]
    after = torch.cat([after_no, after_no + spread], dim=1)  # (rows, answer and query, threshold)
    over, under = ((side - top).clamp(-30, 30).exp() for side in (after, -after))
    totals = over @ (1 + (torch.exp(-beta) - 1) * counted) + under @ (
        1 + (torch.exp(beta) - 1) * counted
    )
    by_query = torch.where(counted.bool(), totals[:, n:], totals[:, :n]).log()
    return ((plan.chances[:, None] @ by_query + top) / beta)[:, 0]


def loss(
    weights: Mapping[str, Tensor],
    rounds: Rounds,
    cells: float,
    span: int,
    sharpness: float,
    caution: float,
) -> Tensor:
    """`caution` is the share of the loss that is taken at the worst sample."""
    plan, unit = planned(weights, rounds.inputs, cells, span), span / cells
    beta = sharpness / (unit * (1 - rounds.progress + LAST_STRETCH).sqrt())
    after = potentials(plan, rounds.errors, beta) * cells
    after = after - after.detach().mean(1, keepdim=True)
    worst = (WORST_SHARPNESS * after).logsumexp(1) / WORST_SHARPNESS
    played = after.gather(1, rounds.samples[:, None])[:, 0]
    growth = (caution * worst + (1 - caution) * played) * (rounds.progress < 1)

    corrected = (rounds.errors + plan.correction).abs() / unit
    reading = (FINAL_SHARPNESS * corrected).logsumexp(1) / FINAL_SHARPNESS
    return (growth + reading * (0.1 + rounds.progress**4)).mean()
