"""What a measured error says about a guarantee, and what the guarantee says about the error."""

from tqm_gym.analysis.attack.target import Target
from tqm_gym.analysis.statistics import TOLERANCE, binomial_interval
from tqm_gym.estimators.mw import PAPER_ETA, MultiplicativeWeights, hedge_bound
from tqm_gym.game.play import Result


def refutes(result: Result) -> bool:
    """Say whether the bound failed more often than it may, with 95% confidence."""
    bound = result.guarantee.bound(result.horizon)
    if bound is None:
        return False
    failures = int((result.errors > bound + TOLERANCE).sum())
    return binomial_interval(failures, len(result.errors))[0] > 1 - result.guarantee.probability


def proved_mean(target: Target, result: Result) -> float | None:
    """Return the least mean error that no adversary is proved to exceed, if it is below 1. A
    user's own claim is no proof."""
    algorithm, guarantee = target.algorithm, result.guarantee
    bound = guarantee.bound(target.horizon)
    if bound is None or not target.compiled:
        return None
    if isinstance(algorithm.state, MultiplicativeWeights):
        eta = algorithm.arguments.get("eta", PAPER_ETA)
        bound = min(bound, hedge_bound(target.n, algorithm.k, target.horizon, eta))
    mean = guarantee.probability * bound + (1 - guarantee.probability)
    return mean if mean < 1 else None
