"""When to doubt an attack's result, and what to do about it."""

from collections.abc import Iterator
from typing import NamedTuple

from tqm_gym.analysis.attack.campaign import Campaign
from tqm_gym.analysis.attack.target import Attempt

MARGIN = 1.02  # By which one attack must beat another for that to count.


class Doubt(NamedTuple):
    cause: str
    advice: str = ""

    def __str__(self) -> str:
        return f"{self.cause} {self.advice}".rstrip()


def doubts(campaign: Campaign, winner: Attempt) -> Iterator[Doubt]:
    findings, learners = campaign.target.findings, campaign.of_kind("learner")
    spend_more = "Raise --steps." if campaign.budget.in_steps else "Raise --seconds."
    for cause in dict.fromkeys(campaign.failures.values()):
        names = "; ".join(name for name, one in campaign.failures.items() if one == cause)
        yield Doubt(f"{cause}. These did not finish: {names}.")
    if findings.uncopied:
        yield Doubt(
            f"{findings.uncopied}. So the planner and beam search did not run, and the learners "
            "saw only its past queries.",
            "Keep locks, files and running generators out of its state.",
        )
    if findings.unseeded:
        effect = (
            "Its copies would know its coming queries, so the planner did not run, and the "
            "learners saw only its past queries"
            if findings.holds_coins
            else "Episodes are not independent draws from the seed, so a figure may not repeat"
        )
        yield Doubt(
            f"Its coins could not be reseeded: {findings.unseeded}. {effect}.",
            "Take `seed` in its constructor, and draw from np.random.default_rng(seed) in query().",
        )
    if campaign.skipped:
        yield Doubt(f"The budget was too small for: {'; '.join(campaign.skipped)}.", spend_more)
    for one in campaign.of_kind():
        if one.error.mean > max(winner.error.high, MARGIN * winner.error.mean):
            yield Doubt(
                f"{one.name} forced {one.error.mean:.4f}, but on too few episodes to be sure of "
                f"({len(one.result.errors)}).",
                spend_more,
            )
    if campaign.timesteps == 0:
        yield Doubt(
            "No learner ran, and on many estimators one finds the most.", "Leave out --timesteps 0."
        )
    if not learners:
        return
    best, script = learners[0], campaign.of_kind("script", "search", "planner")[0]
    if script.error.low > best.error.high and script.error.mean > MARGIN * best.error.mean:
        yield Doubt(
            f"A script beat the learners: {script.name} forced {script.error.mean:.4f}, and they "
            f"{best.error.mean:.4f}. So they have not found all that there is.",
            spend_more,
        )
    if best.rising:
        yield Doubt(f"The learning curve of {best.name} was still rising at its end.", spend_more)
