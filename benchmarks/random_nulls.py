"""True null hypotheses that are drawn at random, so that nobody chooses which ones are tried.

The horizon is 1, and all follow-up ends at 1.2. Hazards are tabulated on a fine grid, from which
both the samples and the true values come.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, special

from benchmarks.designs import CAUSES, join
from benchmarks.harness import generator

END = 1.2
GRID = np.linspace(0, END, 601)
MIDDLES = (GRID[1:] + GRID[:-1]) / 2
# Borrowing assumes that the cohorts fare alike once some have ended. They do so from this time.
ALIKE_FROM = 0.4
# A design is drawn again if a cell expects fewer at risk than this where it must be followed, since
# the library would refuse most of its samples.
FEWEST_AT_RISK = 3


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


@dataclass(frozen=True, eq=False)
class Group:
    """One group. Its arrays have a value or a row for each cohort."""

    size: int
    mix: np.ndarray
    # The hazard of the event in each step of the grid, and the constant one of a competing event.
    hazard: np.ndarray
    competing: np.ndarray
    # The rate of loss to follow-up, and the range over which follow-up ends evenly.
    loss: np.ndarray
    closes: np.ndarray
    # The share who enter late, evenly up to `last_entry`.
    late: float
    last_entry: float
    # The standard deviation of the log of the sampling weights.
    spread: float

    @cached_property
    def cumulative(self):
        """The cumulative hazard of any event, on the grid."""
        steps = (self.hazard + self.competing[:, None]) * GRID[1]
        return np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0)))

    def lost(self, tau):
        """Return each cohort's true mean time lost to the event."""
        share = self.hazard / (self.hazard + self.competing[:, None])
        return (-np.diff(np.exp(-self.cumulative)) * share) @ np.maximum(tau - MIDDLES, 0)

    def draw(self, rng, normal):
        """Draw the subjects. `normal` sets their lifetimes, so that clusters can share a part."""
        n = self.size
        cohort = rng.choice(len(self.mix), n, p=self.mix)
        entry = rng.uniform(0, self.last_entry, n) * (rng.random(n) < self.late)
        lifetime, allowance = np.empty(n), -special.log_ndtr(normal)
        for z, cumulative in enumerate(self.cumulative):
            own = cohort == z
            reached = np.interp(entry[own], GRID, cumulative) + allowance[own]
            lifetime[own] = np.interp(reached, cumulative, GRID, right=np.inf)
        hazard = self.hazard[cohort, GRID[1:-1].searchsorted(lifetime)]
        cause = np.where(rng.random(n) * (hazard + self.competing[cohort]) <= hazard, 1, 2)
        first, last = self.closes[cohort].T
        closing = rng.uniform(np.maximum(first, entry), last)
        censoring = np.minimum(closing, entry + rng.exponential(size=n) / self.loss[cohort])
        return {
            "T": np.minimum(lifetime, censoring),
            "E": cause * (lifetime <= censoring),
            "Z": cohort,
            "entry": entry,
            "w": rng.lognormal(0, self.spread, n),
        }

    def expected(self, time):
        """Return the expected events up to a time, and each cohort's number at risk then."""
        many = replace(self, size=20_000)
        rng = generator("expected")
        sample = many.draw(rng, rng.normal(size=many.size))
        at_risk = (sample["entry"] < time) & (sample["T"] >= time)
        events = ((sample["E"] == 1) & (sample["T"] <= time)).mean()
        return self.size * events, self.size * np.bincount(
            sample["Z"], at_risk, len(self.mix)
        ) / many.size

    def scaled(self, hazard_ratio):
        return replace(self, hazard=self.hazard * hazard_ratio)


@dataclass(frozen=True, eq=False)
class Design:
    """Groups whose restricted means are equal. The first is the smallest."""

    groups: tuple
    # "observed", "pooled", or the shares of a standard.
    prevalence: object
    # "given", "default", or "borrow" for a given horizon that some cohorts do not reach.
    horizon: str
    # Whether the curves are equal at every time, and not only their areas.
    equal_curves: bool
    # Subjects in a cluster, the correlation of their lifetimes, and whether clusters span groups.
    cluster_size: int
    correlation: float
    spanning: bool
    # If above 1, the cohorts are kinds of subject by so many years of entry.
    n_years: int = 1

    @property
    def time(self):
        """The fixed time at which the curves are compared."""
        return 0.5 if self.horizon == "default" else 1.0

    @property
    def options(self):
        standard = not isinstance(self.prevalence, str)
        labels = range(len(self.groups[0].mix))
        if self.n_years > 1:
            labels = [divmod(z, self.n_years) for z in labels]
        return {
            "tau": None if self.horizon == "default" else 1.0,
            "extrapolate": self.horizon == "borrow" and "borrow",
            "prevalence": dict(zip(labels, self.prevalence, strict=True))
            if standard
            else self.prevalence,
        }

    @property
    def features(self):
        """Name the options that it uses, each with the arguments of fit that it needs."""
        standard, first = not isinstance(self.prevalence, str), self.groups[0]
        found = {
            "pooled weights": (not standard and self.prevalence == "pooled", {}),
            "standard weights": (standard, {}),
            "equal areas only": (not self.equal_curves, {}),
            "default horizon": (self.horizon == "default", {}),
            "borrowing": (self.horizon == "borrow", {}),
            "within strata": (self.n_years > 1, {"cohorts": ["kind", "year"]}),
            "delayed entry": (any(x.late for x in self.groups), {"entry": "entry"}),
            "competing risks": (first.competing.any(), CAUSES),
            "sampling weights": (first.spread > 0, {"weights": "w", "weight_type": "sampling"}),
            "clusters": (self.cluster_size > 1, {"clusters": "C"}),
        }
        return {name: arguments for name, (used, arguments) in found.items() if used}

    @cached_property
    def columns(self):
        further = {key: x for given in self.features.values() for key, x in given.items()}
        return {"groups": "G", "cohorts": "Z", **further}

    def true_mean(self, tau):
        """Return the first group's restricted mean, under the design's weights."""
        weights = self.prevalence
        if isinstance(weights, str):
            among = self.groups if weights == "pooled" else self.groups[:1]
            weights = sum(x.size * np.exp(x.spread**2 / 2) * x.mix for x in among)
        return tau - self.groups[0].lost(tau) @ weights / weights.sum()

    def draw(self, rng):
        sizes = [x.size for x in self.groups]
        cluster = np.concatenate(
            [sum(sizes[:k]) + np.arange(n) // self.cluster_size for k, n in enumerate(sizes)]
        )
        if self.spanning:
            cluster = rng.permutation(cluster)
        shared, own = rng.normal(size=(2, len(cluster)))
        normal = np.sqrt(self.correlation) * shared[cluster] + np.sqrt(1 - self.correlation) * own
        parts = zip(self.groups, np.split(normal, np.cumsum(sizes)[:-1]), strict=True)
        data = join([x.draw(rng, part) for x, part in parts])
        kind, year = np.divmod(data["Z"], self.n_years)
        return data | {"C": cluster, "kind": kind, "year": year}


def _follow_up(rng, n_cohorts, *, borrows, late):
    """Draw one group's censoring and entry."""
    rate = log_uniform(rng, 0.2, 3.5) if rng.random() < 0.6 else 1e-9
    closes = np.tile([rng.uniform(0, 1) if rng.random() < 0.4 else END, END], (n_cohorts, 1))
    if borrows:
        # As with cohorts of entry, all but one end early.
        ends = rng.permutation([END, *rng.uniform(ALIKE_FROM + 0.2, 1.1, n_cohorts - 1)])
        closes = np.column_stack([ends - 0.2, ends])
    return {
        "loss": rate * log_uniform(rng, 0.5, 2, n_cohorts),
        "closes": closes,
        "late": rng.uniform(0.2, 0.9) * (late and rng.random() < 0.7),
        "last_entry": rng.uniform(0.2, 0.5 if borrows else 0.9),
    }


def _candidate(rng, n_groups, plain, screened):
    """Draw a design, which may be one that cannot be analysed."""

    def uses(chance):
        return rng.random() < chance and not plain

    n_cohorts = rng.integers(1, 5)
    horizon = rng.choice(["given", "default", "borrow"], p=[0.55, 0.2, 0.25])
    horizon = "given" if plain or (horizon == "borrow" and n_cohorts == 1) else str(horizon)
    prevalence = rng.choice(["observed", "pooled", "standard"], p=[0.4, 0.35, 0.25])
    prevalence = "observed" if n_cohorts == 1 else "pooled" if plain else str(prevalence)
    equal_curves = not (prevalence == "observed" and n_cohorts > 1 and horizon != "default")
    equal_curves |= rng.random() < 0.5 or screened

    # Weibull hazards, whose risks differ by up to ten times.
    shapes, risks = (log_uniform(rng, *x, (n_cohorts, 1)) for x in [(0.5, 3), (1, 10)])
    hazard = risks * np.diff(GRID**shapes) / GRID[1]
    competing = uses(0.25) * log_uniform(rng, 0.1, 1, n_cohorts)
    if horizon == "borrow":
        hazard[:, MIDDLES > ALIKE_FROM] = hazard[:, MIDDLES > ALIKE_FROM].mean(axis=0)
        competing[:] = competing[0]

    smallest = log_uniform(rng, 50, 500)
    others = smallest * log_uniform(rng, 1, 3 if screened else 20, n_groups - 1)
    sizes = np.append(smallest, np.minimum(others, 4000))
    mixes = rng.dirichlet(np.full(n_cohorts, 2.0), n_groups + 1)
    if prevalence == "observed" and equal_curves:
        mixes[:] = mixes[0]
    late, sampled, clustered = uses(0.3), uses(0.2), uses(0.2)
    groups = [
        Group(
            size=round(size),
            mix=mix,
            hazard=hazard,
            competing=competing,
            spread=sampled * rng.uniform(0.2, 0.8),
            **_follow_up(rng, n_cohorts, borrows=horizon == "borrow", late=late),
        )
        for size, mix in zip(sizes, mixes, strict=False)
    ]

    events = log_uniform(rng, 2, min(250, 0.7 * smallest))
    factor = _solve(lambda x: groups[0].scaled(x).expected(1.0)[0] - events)
    groups = [x.scaled(factor) for x in groups]
    if not equal_curves:
        # Each group has its own mix, and its hazards make up for that in the area.
        target = groups[0].lost(1.0) @ groups[0].mix
        factors = [_solve(lambda x, g=g: g.scaled(x).lost(1.0) @ g.mix - target) for g in groups]
        groups = [x.scaled(factor) for x, factor in zip(groups, factors, strict=True)]
    return Design(
        tuple(groups),
        mixes[-1] if prevalence == "standard" else prevalence,
        horizon,
        equal_curves,
        cluster_size=rng.integers(2, 6) if clustered else 1,
        correlation=clustered * rng.uniform(0.1, 0.5),
        spanning=clustered and rng.random() < 0.5,
    )


def _solve(excess):
    """Return the factor on the hazards at which `excess` is 0."""
    return np.exp(optimize.brentq(lambda x: excess(np.exp(x)), -12, 4, xtol=1e-7))


def _is_followed(design):
    if design.horizon != "borrow":
        return all(x.expected(design.time)[1].min() >= FEWEST_AT_RISK for x in design.groups)
    return all(
        min(x.expected(ALIKE_FROM)[1].min(), x.expected(1.0)[1].sum()) >= FEWEST_AT_RISK
        for x in design.groups
    )


def design(name, n_groups=2, *, plain=False, screened=False):
    """Return the design that a name seeds.

    A `plain` one has pooled weights and no other option. In one that is to be `screened`, the
    groups are more alike in size, and some may not be followed to the horizon.
    """
    rng = generator(f"design {name}")
    while not (_is_followed(found := _candidate(rng, n_groups, plain, screened)) or screened):
        pass
    return found


def crossed_design(name):
    """Return a design whose cohorts are split by year of entry, and that must borrow within them.

    The years fare alike, but the kinds do not. Each group has its own mix of years, which in half
    of the designs also differs by kind, so that the mix of kinds drifts.
    """
    rng = generator(f"design {name}")
    while True:
        base = _candidate(rng, 2, plain=False, screened=False)
        n_kinds, n_years, drifts = len(base.groups[0].mix), rng.integers(2, 6), rng.random() < 0.5
        if base.horizon != "given" or n_kinds == 1:
            continue

        def by_year(shares, n_years=n_years, drifts=drifts):
            years = rng.dirichlet(np.full(n_years, 4.0), len(shares) if drifts else 1)
            return (shares[:, None] * years).ravel()

        groups = []
        for x in base.groups:
            years = _follow_up(rng, n_years, borrows=True, late=False)
            split = {
                name: getattr(x, name).repeat(n_years, axis=0)
                for name in ("hazard", "competing", "loss")
            }
            closes, last_entry = np.tile(years["closes"], (n_kinds, 1)), years["last_entry"]
            groups.append(
                replace(x, **split, mix=by_year(x.mix), closes=closes, last_entry=last_entry)
            )
        shares = base.prevalence if isinstance(base.prevalence, str) else by_year(base.prevalence)
        found = replace(
            base, groups=tuple(groups), prevalence=shares, horizon="borrow", n_years=n_years
        )
        by_kind = [x.expected(1.0)[1].reshape(n_kinds, -1).sum(axis=1) for x in groups]
        if _is_followed(found) and np.min(by_kind) >= FEWEST_AT_RISK:
            return found
