"""The estimator with every option, step by step as defined. It shares no code with the library."""

import numpy as np
import pandas as pd


def messy_frame(seed, size=60, groups=2, cohorts=3, whole=True):
    """Draw staggered follow-up, with competing events, late entries, weights and clusters."""
    rng = np.random.default_rng(seed)
    group, cohort = np.arange(size) % groups, np.arange(size) // groups % cohorts
    cohort = np.where(
        np.arange(size) < 3 * groups * cohorts, cohort, rng.integers(cohorts, size=size)
    )
    lifetime = rng.exponential(9 + 3 * cohort + group)
    censoring = rng.uniform(0.5, 1, size) * 18 * (cohort + 1) / cohorts
    time = np.minimum(lifetime, censoring)
    time = np.ceil(time) if whole else time
    status = (lifetime <= censoring) * rng.choice([1, 1, 2], size)
    return pd.DataFrame(
        {
            "T": time,
            "E": status == 1,
            "status": status,
            "G": group,
            "Z": cohort,
            "entry": np.floor(time * rng.random(size) / 3) * (np.arange(size) >= size // 2),
            "w": rng.uniform(0.3, 3, size),
            "across": rng.integers(size // 2, size=size),
            "within": rng.integers(size // 5, size=size) * groups + group,
        }
    )


def crossed_frame(seed, size=90, groups=2, whole=True):
    """Draw three stages by three years, as the cohorts Z. The stages end at unequal times."""
    data = messy_frame(seed, size, groups, 9, whole)
    year, stage = np.divmod(data["Z"], 3)
    return data.assign(stage=stage, year=year)


class Oracle:
    def __init__(
        self, data, prevalence="observed", borrow=True, competing=False, entry=False, strata=None
    ):
        """`strata` names the column within whose levels the cohorts Z borrow first."""
        self.times = np.unique(np.append(0.0, data["T"]))
        time, status = data["T"].to_numpy(), data["status" if competing else "E"].to_numpy(int)
        start = data["entry"].to_numpy() if entry else 0 * time
        group, cohort = (np.unique(data[name], return_inverse=True)[1] for name in "GZ")
        self.shape = (group.max() + 1, cohort.max() + 1)
        self.cell = np.eye(np.prod(self.shape))[group * self.shape[1] + cohort]
        t = self.times[:, None]
        self.at_risk = (time >= t) & ((start < t) | (start == 0))
        self.cause, self.other = ((time == t) & (status == k) for k in (1, 2))
        self.left = ((time > t) @ self.cell > 0).reshape(-1, *self.shape)
        self.prevalence, self.borrow = prevalence, borrow
        kinds = [] if strata is None else data.groupby("Z")[strata].first().to_numpy()
        # Mass is handed over within each stratum, and then within the group.
        self.among = np.array([*(kinds == x for x in np.unique(kinds)), [True] * self.shape[1]])

    def curves(self, weight):
        """Return one minus each group's incidence, by time and group."""
        r, d1, d2 = (
            ((x * weight) @ self.cell).reshape(-1, *self.shape)
            for x in (self.at_risk, self.cause, self.other)
        )
        mass = (weight @ self.cell).reshape(self.shape)
        if callable(self.prevalence):
            mass = self.prevalence(mass)
        elif self.prevalence != "observed":
            pooled = self.prevalence == "pooled"
            mass[:] = mass.sum(axis=0) if pooled else list(self.prevalence.values())
        mass /= mass.sum(axis=1, keepdims=True)
        r, incidence, out = np.where(r > 0, r, 1), 0.0, []
        for j, left in enumerate(self.left):
            incidence = incidence + (mass * d1[j] / r[j]).sum(axis=1)
            mass = mass * (r[j] - d1[j] - d2[j]) / r[j]
            mass[mass < 1e-13] = 0
            for x, live in zip(mass, left, strict=True):
                for own in self.among if self.borrow and x[~live].any() else ():
                    if (receiving := x[own & live].sum()) > 0:
                        x[own] *= live[own] * x[own].sum() / receiving
            out.append(1 - incidence)
        return np.array(out)

    def widths(self, tau):
        """Return what turns curves into areas."""
        return np.diff(np.minimum(np.append(self.times, np.inf), tau))

    def influence(self, weight, clusters=None):
        """Return weight times the derivative in it, by subject or cluster, time and group."""
        steps = np.diag(weight) * 1e-5
        rows = np.array([(self.curves(weight + x) - self.curves(weight - x)) / 2e-5 for x in steps])
        if clusters is None:
            return rows
        return np.array([rows[np.asarray(clusters) == x].sum(axis=0) for x in np.unique(clusters)])


def default_tau(data, groups, error, borrow):
    """Apply the rule of the area at stake by trying every candidate, with observed weights."""
    cells, caps = [], []
    for _, group in data.groupby("G"):
        for part in [x for _, x in group.groupby("Z")] + [group]:
            time, event = part["T"].to_numpy(), part["E"].to_numpy(bool)
            last = time.max()
            steps = [1 - (event & (time == t)).sum() / (time >= t).sum() for t in np.unique(time)]
            unknown = np.prod(steps) or np.prod(steps[:-1]) - (time == last).mean()
            if (part is group) == borrow and np.prod(steps) > 0:
                caps.append(last)
            if part is not group and part["G"].iloc[0] in groups:
                cells.append((last, max(unknown - 1e-14, 0) * len(part) / len(group)))
    cap = min(caps, default=data["T"].max())
    return max(
        tau
        for tau in [cap, *(last for last, _ in cells if last < cap)]
        if (stake := sum(x * max(tau - last, 0) for last, x in cells)) == 0
        or stake <= error(tau) / 2
    )


def cut_tails(data, min_at_risk=30, earliest=0.0, weights=None):
    """Censor the thin tails, by checking the four conditions at every time of every cell."""
    data = data.assign(T=data["T"].astype(float), w=1.0 if weights is None else data[weights])

    def state(cell, t):
        """Return n S, and the weight and heads at risk, just after t."""
        time, event, w = (cell[x].to_numpy() for x in "TEw")
        mass = w.sum()
        for x in np.unique(time[(event > 0) & (time <= t)]):
            mass *= 1 - w[(time == x) & (event > 0)].sum() / w[time >= x].sum()
        return mass, w[time > t].sum(), (time > t).sum()

    def is_thin(cell, others, t):
        (mass, r, heads), half = state(cell, t), state(cell, t / 2)
        if not 0 < heads < min_at_risk or mass / r <= 10.000001 * half[0] / half[1]:
            return False
        if ((cell["E"] == 0) & (cell["T"] > 1.5 * t * (1 + 1e-10))).sum() >= 3:
            return False
        rest = [x for x in (state(other, t) for other in others) if x[2]]
        return bool(rest) and mass / r > 10.000001 * sum(x[0] for x in rest) / sum(
            x[1] for x in rest
        )

    ends = pd.Series(np.inf, data.index)
    for _, group in data.groupby("G"):
        cells, cuts = [x for _, x in group.groupby("Z")], []
        for cell in cells:
            others = [x for x in cells if x is not cell]
            thin = (t for t in np.unique(cell["T"])[-min_at_risk:] if is_thin(cell, others, t))
            cuts.append(max(next(thin, np.inf), earliest))
        lasts = [
            (min(cut, x["T"].max()), cut, x["T"].max()) for cut, x in zip(cuts, cells, strict=True)
        ]
        cuts[max(range(len(cells)), key=lambda k: (lasts[k], k))] = np.inf
        for cut, cell in zip(cuts, cells, strict=True):
            ends[cell.index] = cut
    late = data["T"] > ends
    return data.assign(T=data["T"].mask(late, ends), E=data["E"] * ~late)


def late_deaths(seed, size=500, groups=2, cohorts=3, whole=False):
    """Draw a registry that sees the living up to its closing date, and some deaths after it."""
    rng = np.random.default_rng(seed)
    cohort, lifetime = rng.integers(cohorts, size=size), rng.exponential(40, size)
    seen = 10 * (cohort + rng.uniform(0.7, 1, size))
    died = lifetime <= seen + 6 * (rng.random(size) < 0.2)
    time = np.where(died, lifetime, seen)
    return pd.DataFrame(
        {
            "T": np.ceil(2 * time) / 2 if whole else time,
            "E": died.astype(int),
            "G": np.arange(size) % groups,
            "Z": cohort,
            "w": rng.uniform(0.5, 2, size),
            "C": rng.integers(size // 2, size=size),
        }
    )


def few_followed_on(seed, size=300):
    """Draw a cohort that is discharged near time 2 but for a few, beside one that is followed."""
    rng = np.random.default_rng(seed)
    cohort, lifetime = rng.choice(3, size, p=[0.15, 0.15, 0.7]), rng.exponential(30, size)
    stays = (cohort < 2) | (np.arange(size) < size // 22)
    seen = np.where(stays, rng.uniform(2.5, 20, size), rng.choice([1.75, 2], size))
    time = np.ceil(4 * np.minimum(lifetime, seen)) / 4
    return pd.DataFrame(
        {"T": time, "E": (lifetime <= seen) * 1, "G": np.arange(size) % 2, "Z": cohort}
    )
