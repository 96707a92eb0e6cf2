"""When to doubt an attack's result, and what to do about it."""

from collections.abc import Iterator

from tqm_gym.analysis.attack.campaign import Campaign
from tqm_gym.analysis.attack.target import Attempt

MARGIN = 1.02  # By which another attack must beat the learners for that to count.


def doubts(campaign: Campaign, winner: Attempt) -> Iterator[str]:
    findings, learners = campaign.target.findings, campaign.of_kind("learner")
    for cause in dict.fromkeys(campaign.failures.values()):
        names = "; ".join(name for name, one in campaign.failures.items() if one == cause)
        yield f"{cause}. These did not finish: {names}."
    if findings.uncopied:
        yield (
            f"{findings.uncopied}. So the planner and beam search did not run, and the learners "
            "saw only its past queries. Keep locks, files and running generators out of its state."
        )
    if findings.unseeded:
        effect = (
            "Its copies would know its coming queries, so the planner did not run, and the "
            "learners saw only its past queries"
            if findings.holds_coins
            else "Episodes are not independent draws from the seed, so a figure may not repeat"
        )
        yield (
            f"Its coins could not be reseeded: {findings.unseeded}. {effect}. Take `seed` in its "
            "constructor, and draw from np.random.default_rng(seed) in query()."
        )
    if campaign.skipped:
        yield f"The budget was too small for: {'; '.join(campaign.skipped)}. Raise --seconds."
    for one in campaign.of_kind():
        if one.error.mean > max(winner.error.high, MARGIN * winner.error.mean):
            yield (
                f"{one.name} forced {one.error.mean:.4f}, but on too few episodes to be sure of "
                f"({len(one.result.errors)}). Raise --seconds."
            )
    if campaign.timesteps == 0:
        yield "No learner ran, and on many estimators one finds the most. Leave out --timesteps 0."
    if not learners:
        return
    best, script = learners[0], campaign.of_kind("script", "search", "planner")[0]
    if script.error.low > best.error.high and script.error.mean > MARGIN * best.error.mean:
        yield (
            f"A script beat the learners: {script.name} forced {script.error.mean:.4f}, and they "
            f"{best.error.mean:.4f}. So they have not found all that there is. Raise --seconds."
        )
    if best.rising:
        yield f"The learning curve of {best.name} was still rising at its end. Raise --seconds."
