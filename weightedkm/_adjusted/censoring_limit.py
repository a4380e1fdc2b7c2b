"""Positivity of follow-up: how long nearly everyone had a fair chance of being uncensored."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from weightedkm._adjusted.aipw import incidence_and_survival
from weightedkm._adjusted.nuisance import BLOCK_ROWS, NuisanceModels
from weightedkm._adjusted.subjects import Subjects
from weightedkm._adjusted.targets import Target
from weightedkm._core.interface import Limit
from weightedkm._naming import bound_text, quoted, time_text
from weightedkm._ties import just_after
from weightedkm._types import Extrapolate, Floats
from weightedkm.exceptions import InsufficientDataError

# A subject is lost to follow-up once their chance of being uncensored is below this, for then each
# one like them who is still followed stands for over 20.
LEAST_CHANCE = 0.05
# The limit of follow-up is the last time at which no more of the population than this is lost.
# However wrong the outcome model is about them, it then moves a curve by at most 2 points.
_MOST_LOST = 0.02
# The limit is sought in steps of the same 2% of the subjects.
_QUANTILES = np.linspace(0, 1, 51)


@dataclass(frozen=True, eq=False)
class LostToFollowUp:
    """Who could not be followed, were everyone in one group: a row a group, and a column a time."""

    times: Floats
    # The share of the target population that was lost while still free of every event.
    share: Floats
    # The part of it that, by the outcome model, has not had the event since.
    event_free: Floats

    def limit(self, group: int) -> float:
        """Return the last time at which next to nobody is lost."""
        within = int(np.sum(self.share[group] <= _MOST_LOST))
        return float(self.times[max(within - 1, 0)])

    def at(self, times: Floats) -> tuple[Floats, Floats]:
        """Return `share` and `event_free` at any times."""
        columns = just_after(self.times).searchsorted(times).clip(max=len(self.times) - 1)
        return self.share[:, columns], self.event_free[:, columns]


def find_lost(models: NuisanceModels, target: Target, tau: float | None) -> LostToFollowUp:
    """Look at every fiftieth of the observed times, at `tau`, and where each group ends."""
    subjects = models.subjects
    ends, s = subjects.last_times, target.weights(models.propensities, subjects.group)[1]
    marks = [0, *ends, 2 * ends.max() + 1, *([] if tau is None else [tau])]
    times = np.union1d(np.quantile(subjects.time, _QUANTILES, method="lower"), marks)
    newly_lost, later_events = np.zeros((2, len(ends), len(times)))
    for fold, rows, covariates in models.blocks(BLOCK_ROWS):
        for group, end in enumerate(ends):
            lost = models.uncensored(fold, group, covariates, times) < LEAST_CHANCE
            lost[times > just_after(end)] = True
            curves = models.survival(fold, group, covariates, times)
            for curve in curves:
                curve[times > end] = curve[times.searchsorted(end)]
            incidence, survival = incidence_and_survival(curves)
            newly_lost[group, 1:] += (survival[:-1] * (lost[1:] & ~lost[:-1])) @ s[rows]
            later_events[group, 1:] += (np.diff(incidence, axis=0) * lost[1:]) @ s[rows]
    share, events = (x.cumsum(axis=1) / len(subjects) for x in (newly_lost, later_events))
    return LostToFollowUp(times, share, (share - events).clip(0))


def last_observation(subjects: Subjects, groups: Sequence[int]) -> Limit:
    """Return when the first of these groups is last observed."""
    time, group = min((float(subjects.last_times[k]), k) for k in groups)
    label = quoted(subjects.labels[group])
    return Limit(time, f"group {label} is last observed at {time_text(time)}")


def require_followed(
    subjects: Subjects,
    groups: Sequence[int],
    tau: float | None,
    extrapolate: Extrapolate,
    name: str = "tau",
) -> None:
    """Refuse a horizon at which a group has nobody left, unless its curve may be held flat."""
    end = last_observation(subjects, groups)
    if tau is not None and tau > end.known_until and extrapolate != "flat":
        raise InsufficientDataError(
            f"{name}={tau:.10g} is past the end of follow-up: {end.reason}. Choose a {name} of at "
            f"most {bound_text(end.time)}, or pass extrapolate='flat' to hold its curve flat."
        )
