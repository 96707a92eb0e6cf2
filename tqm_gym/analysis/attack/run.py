"""Stress-test an estimator with scripted adversaries, search and a newly trained one."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from tqm_gym.adversaries import SCRIPTED
from tqm_gym.adversaries.recorded import save_sequence
from tqm_gym.analysis.exact.search import BEAM_WIDTH, beam_search
from tqm_gym.analysis.statistics import TOLERANCE, binomial_interval
from tqm_gym.base.limits import check_batch, whole
from tqm_gym.base.randomness import Purpose, derive_seeds
from tqm_gym.base.storage import PathLike, make_empty_folder, save_json
from tqm_gym.game.play import Result, play
from tqm_gym.game.registry import Options, label, resolve_estimator
from tqm_gym.game.settings import DEFAULT_HORIZON, DEFAULT_N, Guarantee, Settings
from tqm_gym.learning import require_training, train
from tqm_gym.learning.recipe import MAX_TIMESTEPS, Recipe

DEFAULT_TIMESTEPS = 500_000
DEFAULT_EPISODES = 500
CONSTANTS_TRIED = 65  # Every value up to n=64, and evenly spaced ones beyond.
SCREENING_EPISODES = 64
REPLAY_CANDIDATES = 16
PLAIN_BEAM_WIDTH = 8  # Branching a Python object means copying it.
MAX_BEAM_CELLS = 2**28  # Of width * k * n * horizon; past it the beam narrows.


def attack(
    estimator: Any,
    out: PathLike,
    *,
    n: int = DEFAULT_N,
    k: int | None = None,
    horizon: int = DEFAULT_HORIZON,
    episodes: int = DEFAULT_EPISODES,
    timesteps: int = DEFAULT_TIMESTEPS,
    seed: int = 0,
    estimator_kwargs: Options = None,
    progress: bool = True,
) -> dict[str, Any]:
    """Find the worst adversary that these means can, and report it beside the guarantee.

    The folder `out` receives `report.json`, the training run `ppo/` (skipped if `timesteps` is 0)
    and `worst.json`, a sequence that `play` takes as an adversary.
    """
    settings = Settings(n, k, horizon)
    algorithm = resolve_estimator(estimator, settings, estimator_kwargs)
    check_batch("episodes", episodes, n)
    screening_seed, confirming_seed = derive_seeds(seed, Purpose.SEARCH, 2)
    if whole("timesteps", timesteps, 0, MAX_TIMESTEPS):
        require_training()
    folder = make_empty_folder(out)
    game = partial(play, estimator, n=n, k=k, horizon=horizon, estimator_kwargs=estimator_kwargs)

    adversaries: dict[str, Any] = {name: name for name in SCRIPTED}
    adversaries |= best_constant(partial(game, seed=screening_seed), n, horizon, episodes)
    width = PLAIN_BEAM_WIDTH if algorithm.start(1).steered else BEAM_WIDTH
    width = min(width, MAX_BEAM_CELLS // (algorithm.k * n * horizon))
    if algorithm.deterministic and width:
        found = beam_search(estimator, n, k, horizon, width, estimator_kwargs)
        adversaries["beam search"] = found.samples
    if timesteps:
        options = dict(estimator_kwargs or {})
        sizes: dict[str, Any] = {"n": n, "k": k, "horizon": horizon, "timesteps": timesteps}
        recipe = Recipe("adversary", estimator, seed=seed, opponent_kwargs=options, **sizes)
        train(recipe, folder / "ppo", progress=progress)
        adversaries["ppo"] = folder / "ppo"

    names = tqdm(adversaries, "playing", disable=not progress)
    errors = {name: game(adversaries[name], episodes=episodes, seed=seed).error for name in names}
    worst = max(errors, key=lambda name: errors[name].mean)
    # The largest of several means is biased upwards, so measure the winner again.
    confirmed = game(adversaries[worst], episodes=episodes, seed=confirming_seed)
    report = {
        "estimator": label(estimator),
        "n": n,
        "k": algorithm.k,
        "horizon": horizon,
        "episodes": episodes,
        "errors": {name: error._asdict() for name, error in errors.items()},
        "worst": {"adversary": worst, **confirmed.error._asdict()},
        "guarantee": str(algorithm.guarantee),
        "bound": algorithm.guarantee.bound(horizon),
        "refuted": refutes(confirmed, algorithm.guarantee),
        "replay": _save_worst(partial(game, adversaries[worst]), n, seed, folder / "worst.json"),
    }
    save_json(folder / "report.json", "attack", report)
    return report


def best_constant(
    game: Callable[..., Result], n: int, horizon: int, episodes: int
) -> dict[str, Any]:
    """Return the constant sequence that does best in `game`, under its name."""
    values = np.unique(np.linspace(0, n, CONSTANTS_TRIED).round().astype(int)).tolist()
    screen = partial(game, "constant", episodes=min(episodes, SCREENING_EPISODES))
    best = max(values, key=lambda value: screen(adversary_kwargs={"value": value}).errors.mean())
    return {f"constant {best}": np.full(horizon, best)}


def refutes(result: Result, guarantee: Guarantee) -> bool:
    """Say whether the bound failed more often than it may, with 95% confidence."""
    bound = guarantee.bound(result.horizon)
    if bound is None:
        return False
    failures = int((result.errors > bound + TOLERANCE).sum())
    return binomial_interval(failures, len(result.errors))[0] > 1 - guarantee.probability


def _save_worst(game: Callable[..., Result], n: int, seed: int, path: Path) -> dict[str, Any]:
    """Keep the worst of some single episodes. Under its seed the estimator flips the same coins
    again, so replaying the samples gives the same error."""
    seeds = [word >> 32 for word in derive_seeds(seed, Purpose.PLAY, REPLAY_CANDIDATES)]
    results = {one: game(seed=one, record=True) for one in seeds}
    chosen = max(seeds, key=lambda one: results[one].errors[0])
    details = {"seed": chosen, "ks_error": float(results[chosen].errors[0])}
    samples = results[chosen].samples
    assert samples is not None
    save_sequence(path, samples[0], n, **details)
    return {"path": str(path), **details}
