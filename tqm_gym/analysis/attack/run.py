"""`attack`: run the campaign, confirm its winner on fresh episodes, and report."""

import json
import os
import shlex
from collections.abc import Callable
from numbers import Real
from pathlib import Path
from typing import Any, TypeVar

from tqm_gym.adversaries.recorded import save_sequence
from tqm_gym.analysis.attack.budget import Budget
from tqm_gym.analysis.attack.campaign import Campaign, blame
from tqm_gym.analysis.attack.doubts import doubts
from tqm_gym.analysis.attack.explain import advice, summarise
from tqm_gym.analysis.attack.target import Attempt, Target
from tqm_gym.analysis.attack.trace import COPIES, Trace, trace
from tqm_gym.analysis.attack.verdict import proved_mean, refutes
from tqm_gym.base.errors import InputError
from tqm_gym.base.limits import check_batch, whole
from tqm_gym.base.randomness import Purpose, derive_seeds
from tqm_gym.base.storage import PathLike, make_empty_folder, save_json
from tqm_gym.game.play import Result
from tqm_gym.game.registry import Options
from tqm_gym.game.scoring import mean_interval
from tqm_gym.game.settings import DEFAULT_HORIZON, DEFAULT_N, Settings
from tqm_gym.learning import require_training
from tqm_gym.learning.recipe import MAX_TIMESTEPS

DEFAULT_SECONDS, MAX_SECONDS = 130, 10**7
FINALISTS = 3
CONFIRMING_FACTOR = 4  # Of the episodes that each attack gets, unless the user set those.
REPLAY_CANDIDATES, TRACED_EPISODES = 16, 48
Outcome = TypeVar("Outcome")


def attack(
    estimator: Any,
    out: PathLike,
    *,
    n: int = DEFAULT_N,
    k: int | None = None,
    horizon: int = DEFAULT_HORIZON,
    delay: int = 0,
    seconds: float | None = None,
    steps: int | None = None,
    episodes: int | None = None,
    timesteps: int | None = None,
    seed: int = 0,
    estimator_kwargs: Options = None,
    progress: bool = True,
) -> dict[str, Any]:
    """Find the worst adversary by scripts, searches, planning and learning, and explain it.

    Args:
        out: an empty folder. It receives `report.json`, `report.html`, the learners' runs, and
            `worst.json`, a sequence that `play` takes as an adversary.
        seconds: the budget, apart from compiling; by default 130.
        steps: a budget in rounds of the estimator instead. The result then depends on the seed
            alone, and not on the speed of the machine.
        episodes: measure each adversary on this many, whatever the budget.
        timesteps: train each learner for this many steps, whatever the budget; 0 trains none.
    """
    target = Target(estimator, estimator_kwargs, Settings(n, k, horizon, delay=delay), seed)
    if episodes is not None:
        check_batch("episodes", episodes, n)
    if timesteps is None or whole("timesteps", timesteps, 0, MAX_TIMESTEPS):
        require_training()
    budget, folder = _budget(seconds, steps), make_empty_folder(out)
    campaign = Campaign(target, budget, folder, episodes, timesteps, progress)
    winner = find_winner(campaign)
    fresh = _guarded(campaign, "confirming the winner", lambda: _confirm(campaign, winner))
    confirmed, repeat_seed = (fresh, target.confirming_seed) if fresh else (winner.result, seed)
    replay = _guarded(campaign, "saving a sequence", lambda: _save_worst(campaign, winner))
    traced = _guarded(campaign, "explaining the winner", lambda: _trace(campaign, winner))
    summary = traced and summarise(traced)
    report = {
        "estimator": target.name,
        "n": n,
        "k": target.algorithm.k,
        "horizon": horizon,
        "delay": delay,
        "episodes": campaign.episodes,
        "errors": {name: one.error._asdict() for name, one in campaign.attempts.items()},
        "worst": {"adversary": winner.name, **confirmed.error._asdict()},
        "guarantee": str(confirmed.guarantee),
        "bound": confirmed.guarantee.bound(horizon),
        "refuted": refutes(confirmed),
        "bracket": {"found": confirmed.error.mean, "proved": proved_mean(target, confirmed)},
        "warnings": [str(doubt) for doubt in doubts(campaign, winner)],
        "failures": campaign.failures,
        "explanation": summary and summary | {"advice": list(advice(summary))},
        "seed": seed,
        "budget": {
            "unit": "steps" if steps else "seconds",
            "given": budget.amount,
            "used": budget.used,
        },
        "attacks": {name: _record(one) for name, one in campaign.attempts.items()},
        "repeat": _repeat(target, winner, len(confirmed.errors), repeat_seed),
        "replay": replay,
    }
    save_json(folder / "report.json", "attack", report)
    from tqm_gym.analysis.attack.page import write_report  # Its libraries are slow to import.

    write_report(report, traced, campaign.of_kind(), folder / "report.html")
    return report


def find_winner(campaign: Campaign) -> Attempt:
    """Run the campaign. The winner's error is the largest of several, so measure it afresh."""
    _guarded(campaign, "examining it", campaign.target.examine)
    campaign.run()
    return _guarded(campaign, "the run-off", lambda: _run_off(campaign)) or campaign.of_kind()[0]


def _budget(seconds: float | None, steps: int | None) -> Budget:
    if steps is not None:
        if seconds is not None:
            raise InputError("the budget is given twice: drop seconds or steps")
        return Budget(whole("steps", steps, 1, MAX_TIMESTEPS), in_steps=True)
    seconds = DEFAULT_SECONDS if seconds is None else seconds
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not 0 < seconds <= MAX_SECONDS:
        raise InputError(f"seconds={seconds!r} must be a number above 0, up to {MAX_SECONDS:,}")
    return Budget(seconds, in_steps=False)


def _guarded(campaign: Campaign, doing: str, task: Callable[[], Outcome]) -> Outcome | None:
    """An estimator that fails here must not take the finished attacks with it."""
    try:
        return task()
    except Exception as error:
        campaign.failures[doing] = blame(campaign.target.name, error)
        return None


def _share(campaign: Campaign, share: float) -> Budget:
    """The closing stages get their time even if the campaign has overrun."""
    budget = campaign.budget
    return budget.part(share * max(budget.left, 0.06 * budget.amount))


def _run_off(campaign: Campaign) -> Attempt:
    """Measure again those whose lead may be luck, since some had only a few episodes."""
    target, ranked = campaign.target, campaign.of_kind()
    surest = campaign.surest()
    rivals = [one for one in ranked if one is not surest and not one.error.high < surest.error.low]
    finalists = [surest, *rivals][:FINALISTS]
    if len(finalists) == 1:
        return finalists[0]
    stage = _share(campaign, 0.35)

    def score(attempt: Attempt) -> float:
        budget = stage.part(stage.amount / len(finalists))
        again = target.measure(attempt, budget, 2 * campaign.episodes, target.search_seed)[0].errors
        errors = attempt.result.errors
        if len(again) + len(errors) < 3:
            return float(again.mean())
        return mean_interval([*again, *errors]).low  # A lead on a few episodes is mostly luck.

    return max(finalists, key=score)


def _confirm(campaign: Campaign, winner: Attempt) -> Result:
    """The largest of several means is biased upwards, so measure the winner on fresh episodes."""
    target, known = campaign.target, len(winner.result.errors)
    most = campaign.episodes * (1 if campaign.exact_episodes else CONFIRMING_FACTOR)
    budget = _share(campaign, 0.6)
    affordable = int(budget.left / (winner.pace * target.horizon))
    least = known if campaign.exact_episodes else max(affordable // 4, known)
    return target.measure(winner, budget, most, target.confirming_seed, least)[0]


def _save_worst(campaign: Campaign, winner: Attempt) -> dict[str, Any]:
    """Keep the worst of some single episodes. Under its seed the estimator flips the same coins
    again, so replaying the samples gives the same error."""
    target, budget, results = campaign.target, _share(campaign, 0.25), {}
    for word in derive_seeds(target.seed, Purpose.PLAY, REPLAY_CANDIDATES):
        results[word >> 32] = target.play(winner, budget, 1, word >> 32, record=True)
        if not budget.left:
            break
    seed = max(results, key=lambda one: results[one].errors[0])
    details, samples = (
        {"seed": seed, "ks_error": float(results[seed].errors[0])},
        results[seed].samples,
    )
    assert samples is not None
    path: Path = campaign.folder / "worst.json"
    save_sequence(path, samples[0], target.n, **details)
    command = _repeat(target, Attempt("", "", path), 1, seed)["command"]
    return {"path": str(path), **details, "command": command}


def _trace(campaign: Campaign, winner: Attempt) -> Trace:
    target, budget = campaign.target, _share(campaign, 0.8)
    each = target.horizon * (winner.pace + 2 * COPIES * campaign.pace)
    episodes = min(max(int(budget.left / each), 2), TRACED_EPISODES, campaign.episodes)
    budget.charge(episodes * target.horizon * (winner.weight + COPIES))
    return trace(target, winner, episodes)


def _record(attempt: Attempt) -> dict[str, Any]:
    return {
        "kind": attempt.kind,
        "adversary": str(attempt.adversary),
        "adversary_kwargs": attempt.options,
        "episodes": len(attempt.result.errors),
        "spent": attempt.spent,
    }


def _repeat(target: Target, attempt: Attempt, episodes: int, seed: int) -> dict[str, Any]:
    """Return the arguments of `play` that repeat a measurement, and the same as a command if the
    estimator has a name that one can hold."""
    arguments = {"adversary": str(attempt.adversary), "adversary_kwargs": attempt.options}
    game = {"n": target.n, "k": target.algorithm.k, "horizon": target.horizon}
    game |= {"delay": target.settings.delay} if target.settings.delay else {}
    repeat = arguments | game | {"episodes": episodes, "seed": seed}
    if not isinstance(target.estimator, str | os.PathLike):
        return repeat | {"command": None}
    flags = {"estimator": target.name, "estimator_kwargs": dict(target.options or {}), **repeat}
    words = []
    for flag, value in flags.items():
        text = json.dumps(value, default=str) if isinstance(value, dict) else value
        words += [f"--{flag.replace('_', '-')}={text}"] if value != {} else []
    return repeat | {"command": shlex.join(["tqm-gym", "play", *words])}
