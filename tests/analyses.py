"""Analyses drawn at random, with their data and options, for the tests of consistency."""

import warnings
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from lifelines.exceptions import StatisticalWarning

import weightedkm as wk
from tests.net.registries import matched
from weightedkm.exceptions import InsufficientDataError

# What each kind of analysis calls.
KINDS = {
    "curve": wk.WeightedKaplanMeierFitter,
    "incidence": wk.WeightedAalenJohansenFitter,
    "net curve": wk.NetSurvivalFitter,
    "surface": wk.SurvivalSurfaceFitter,
    "test": wk.ThetaTwoSampleTest,
    "resampled test": wk.ThetaTwoSampleTest,
    "net test": wk.ThetaTwoSampleTest,
    "smooth test": wk.ThetaTwoSampleTest,
    "k groups": wk.ThetaKSampleTest,
    "adjusted test": wk.AdjustedThetaTest,
    "adjusted k groups": wk.AdjustedKSampleTest,
    "compare_tests": wk.compare_tests,
    "screen": wk.screen,
}
FITTERS, SMOOTH = list(KINDS)[:4], ["surface", "smooth test"]
# The columns of results that are in the unit of time.
IN_TIME = {"difference", "area_at_stake", "tau", "estimate", "standard_error", "lower", "upper"}
IN_TIME |= {"restricted_mean", "time_lost", "time_lost_lower", "time_lost_upper"}


def for_seeds(share):
    """Run a test for some seeds: a share of as many as the Hypothesis profile asks for."""
    n_seeds = max(round(share * settings.default.max_examples), 1)
    # A smaller seed is no simpler a case, so nothing is shrunk.
    few = settings(
        max_examples=n_seeds, phases=[Phase.generate], suppress_health_check=list(HealthCheck)
    )
    return lambda test: few(given(seed=st.integers(0, 2**32))(test))


def choose(rng, *choices):
    return choices[rng.integers(len(choices))]


@dataclass(frozen=True)
class Analysis:
    kind: str
    data: object = field(repr=False)
    options: dict
    arguments: dict
    # The groups' labels, in the order in which results are compared.
    groups: list
    # What the times have been multiplied by.
    unit: float = 1.0

    def but(self, data=None, options=None, **arguments):
        return replace(
            self,
            data=self.data if data is None else data,
            options=self.options | (options or {}),
            arguments=self.arguments | arguments,
        )

    def run(self):
        call, arguments = KINDS[self.kind], self.arguments | {"data": self.data}
        if isinstance(call, type):
            return call(**self.options).fit("T", "E", **arguments)
        return call("T", "E", **arguments, **self.options)

    def numbers(self, result):
        """Return what a result reports, by name, in the original unit of time."""
        times = np.array([60, 300, 450]) * self.unit
        if isinstance(result, pd.DataFrame):
            table = result.loc[self.groups] if self.kind == "screen" else result
            return self._columns("table", table)
        if self.kind in FITTERS:
            found = {"limit": result.limit_ / self.unit}
            mean = getattr(result, "restricted_mean", None) or result.restricted_mean_time_lost
            area = mean(times[1])
            found["area"] = np.array([area.estimate, area.standard_error]) / self.unit
            return found | {"table": result.survival_table(times).select_dtypes("number")}
        found = {"test": [result.statistic_, result.p_value_, result.limit_ / self.unit]}
        found |= self._columns("means", result.restricted_means_.loc[self.groups])
        found["curves"] = result.predict(times)[self.groups]
        if "k groups" in self.kind:
            found |= self._columns("pairs", result.pairwise_.sort_values("lower"))
        else:
            found["interval"] = np.array(result.confidence_interval_) / self.unit
            found["ratio"] = [result.ratio_, *result.ratio_confidence_interval_]
        with refusals() as refused:
            at_a_time = result.difference_at(times[:1]).select_dtypes("number")
            found["at a time"] = at_a_time.sort_values("lower")
        return found | {"refused at a time": len(refused)}

    def _columns(self, title, table):
        return {
            f"{title}: {name}": x / (self.unit if name in IN_TIME or "bound" in name else 1)
            for name, x in table.select_dtypes("number").items()
        }

    def outcome(self, then=lambda result: result):
        """Return the numbers, or None if the data cannot answer the question."""
        with quietly(), refusals():
            return self.numbers(then(self.run()))
        return None

    @property
    def tolerance(self):
        """Rounding error or, for models that are fitted by iteration, their stopping rule."""
        return 1e-6 if self.kind in SMOOTH or "adjusted" in self.kind else 1e-8

    def assert_same(self, found, expected, route, slack=0):
        tolerance, where = self.tolerance + slack, f"{route}, in {self}"
        assert (found is None) == (expected is None), f"Only one is refused: {where}"
        assert list(found or ()) == list(expected or ()), where
        for name in expected or ():
            pair = (np.asarray(x[name], dtype=float) for x in (found, expected))
            np.testing.assert_allclose(*pair, tolerance, tolerance / 10, err_msg=f"{name}: {where}")


@contextmanager
def quietly():
    with warnings.catch_warnings(action="ignore", category=StatisticalWarning):
        yield


@contextmanager
def refusals():
    caught = []
    try:
        yield caught
    except InsufficientDataError as error:
        caught.append(error)


def draw_data(rng, n_groups, competing):
    """Draw a study in days, with unequal groups, and cohorts of unequal follow-up."""
    size = rng.integers(120, 320)
    group = rng.choice(n_groups, size, p=rng.dirichlet(np.full(n_groups, 8)))
    cohort, age = rng.integers(3, size=size), rng.integers(50, 90, size)
    life = rng.exponential(choose(rng, 400, 900, 3000) * np.exp((70 - age) / 40 + group / 5))
    stay = rng.uniform(30, 1500 - choose(rng, 0, 450) * cohort)
    time, step = np.minimum(life, stay), choose(rng, None, 1, 30)
    time = time if step is None else step * np.ceil(time / step).astype(int)
    cause = rng.choice([1, 2, 3], size, p=[0.6, 0.3, 0.1]) if competing else 1
    return pd.DataFrame(
        {
            "T": time,
            "E": (life <= stay) * cause,
            "G": np.array(["a", "b", "c"])[group],
            "Z": np.array(["x", "y", "z"])[cohort],
            "age": age,
            "year": rng.uniform(2000, 2008, size),
            "sex": rng.choice(["F", "M"], size),
            "share": rng.uniform(0.5, 3, size),
            "entry": (time * rng.random(size) // 30 * 15).astype(int) * (rng.random(size) < 0.3),
            "family": rng.integers(size // 2, size=size),
        }
    )


def draw_analysis(kind, rng):
    """Draw data and options that a kind of analysis accepts."""
    net, adjusted, smooth = "net" in kind, "adjusted" in kind, kind in SMOOTH
    n_groups = 3 if "k groups" in kind or kind == "screen" else 2
    may_compete = not (net or smooth or kind in ("curve", "resampled test"))
    competing = kind == "incidence" or (may_compete and rng.random() < 0.3)
    data, groups = draw_data(rng, n_groups, competing), ["a", "b", "c"][:n_groups]

    late, clustered = {"entry": "entry"}, {"clusters": "family"}
    sampled = {"weights": "share", "weight_type": "sampling"}
    if adjusted:
        arguments = {"covariates": choose(rng, ["Z"], ["age", "Z", "sex"])}
        arguments |= choose(rng, {}, clustered)
    elif smooth:
        arguments = {"cohorts": "age"} | choose(rng, {}, late, sampled)
    else:
        arguments = {"cohorts": choose(rng, "Z", "Z", ["Z", "sex"], ["sex", "Z"], None)}
        if net:
            arguments |= {"expected": matched(), "time_unit": "days"} | choose(rng, {}, late)
        elif kind != "resampled test":
            arguments |= choose(rng, {}, {}, {}, late, sampled, clustered, late | sampled)
    if competing:
        arguments |= {"event_value": 1, "competing_value": [2, 3]}

    options = {}
    if not (adjusted or smooth):
        options["extrapolate"] = choose(rng, "borrow", "flat")
        options["min_at_risk"] = choose(rng, 1, 30)
        standard = {"x": 0.2, "y": 0.5, "z": 0.3} if arguments["cohorts"] == "Z" else "observed"
        options["prevalence"] = choose(rng, "observed", standard)
        if isinstance(arguments["cohorts"], list):
            options["borrow_across"] = choose(rng, "auto", "auto", "Z", "sex", "all")
    if kind in FITTERS:
        return Analysis(kind, data, options, arguments, groups)

    arguments["groups"] = "G"
    options |= {"reference": groups[-1], "tau": choose(rng, None, 300, 450, 900)}
    options |= {"method": choose(rng, "welch", "welch", "wald")}
    options |= {"likelihood_ratio": choose(rng, "auto", True, False)}
    if n_groups == 2:
        options["alternative"] = choose(rng, "two-sided", "two-sided", "less")
        options["tau"] = choose(rng, *[options["tau"]] * 4, "adaptive")
    if adjusted:
        options |= {"n_folds": choose(rng, 1, 3), "random_state": 0, "progress": False}
        options |= {"target": choose(rng, "pooled", "overlap", groups[0]), "extrapolate": "flat"}
    elif rng.random() < 0.3:
        options["prevalence"] = "pooled"
    if kind == "resampled test":
        options |= {"method": choose(rng, "permutation", "bootstrap"), "likelihood_ratio": "auto"}
        options |= {"n_resamples": 49, "random_state": 0}
    if smooth:
        options |= {"smooth": True, "extrapolate": "borrow"}
    elif not adjusted and options["tau"] != 900 and rng.random() < 0.3:
        options["extrapolate"] = False
    return Analysis(kind, data, options, arguments, groups)
