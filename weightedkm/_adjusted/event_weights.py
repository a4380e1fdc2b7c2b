"""The exposed size of an adjusted test, from the weight that each event would have in each group.

In group i, an event at t with the covariates x would have the weight w_i = h / (p_i G_i(t-)) of
`aipw.py`. It would move that group's curve by u = w_i / n. In the groups that are compared, taken
together, its weight is 1 / sum_i (1 / w_i), which takes the place of q f in
`_core/exposed_size.py`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from weightedkm._adjusted.nuisance import NuisanceModels
from weightedkm._adjusted.positivity import PropensityWeights
from weightedkm._adjusted.subjects import EVENT
from weightedkm._core.exposed_size import MANY_EVENTS, event_importance
from weightedkm._core.rmst import Estimand
from weightedkm._types import Floats, Integers

# The models predict every subject of a block at every time in it, so the work goes as its square.
_EVENTS_IN_BLOCK = 256


@dataclass(frozen=True, eq=False)
class EventWeights:
    """The events up to the time at which every group has many."""

    time: Floats
    group: Integers
    # u, with a row for each group. It is infinite after the group's last observation.
    shares: Floats

    @classmethod
    def of(cls, models: NuisanceModels, weights: PropensityWeights) -> EventWeights:
        """Ask every group's censoring model about every event. Weights are truncated as usual."""
        subjects = models.subjects
        time, has_event = subjects.time, subjects.status == EVENT
        own_times = (np.sort(time[has_event & (subjects.group == k)]) for k in subjects.groups)
        until = max(x[MANY_EVENTS - 1] if len(x) >= MANY_EVENTS else np.inf for x in own_times)
        needed = has_event & (time <= until)

        given = weights.propensities, subjects.group
        w = np.array([weights.target.weights_in(k, *given) for k in subjects.groups])
        for fold, rows, covariates in models.blocks(_EVENTS_IN_BLOCK, among=needed):
            times, own = np.unique(time[rows], return_inverse=True)
            for k in subjects.groups:
                G = models.uncensored(fold, k, covariates, times)[own, np.arange(len(rows))]
                w[k, rows] /= np.maximum(G, 1e-150)
        shares = np.minimum(w[:, needed], weights.max_weight) / len(subjects)
        shares[subjects.last_times[:, None] < time[needed]] = np.inf
        return cls(time[needed], subjects.group[needed], shares)

    def sums(self, estimand: Estimand, groups: Integers) -> Floats:
        """Return the sums of omega times 1, u and u^2, for each group in one comparison."""
        among = np.isin(self.group, groups)
        u = self.shares[groups][:, among]
        omega = event_importance(self.time[among], estimand.time, area=estimand.is_area)
        omega /= (1 / u).sum(axis=0)
        followed = np.isfinite(u)
        u[~followed] = 0.0
        sums: Floats = np.array([followed, u, u * u]) @ omega
        return sums
