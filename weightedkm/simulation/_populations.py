"""Populations whose true survival is known, and samples from them."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import integrate, stats

from weightedkm import _limits
from weightedkm._input import scalars
from weightedkm._samples.sample import label_index
from weightedkm._types import Array, Floats, Label
from weightedkm.storage import stored_result


@stored_result
@dataclass(frozen=True)
class Cohort:
    """One cohort of a simulated population.

    Parameters
    ----------
    prevalence : float
        Its share of the population. The cohorts' shares need not sum to 1.
    survival : distribution
        The time to the event: a frozen SciPy distribution, one of SciPy's random variables, or
        anything with ``rvs(size=, random_state=)``. The population's true values also need ``sf``.
    censoring : distribution or float, optional
        The time to censoring, or one fixed time. By default nobody is censored.
    dropout : distribution, optional
        The time to loss to follow-up, which censors a subject if it comes first. It is
        independent of the other two times.

    Examples
    --------
    >>> from scipy import stats
    >>> late_stage = Cohort(0.3, stats.weibull_min(1.5, scale=2), censoring=5)
    """

    prevalence: float
    survival: Any
    censoring: Any = None
    dropout: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.censoring, numbers.Real):
            scalars.read_time("censoring", self.censoring)
        elif self.censoring is not None:
            _require_distribution("censoring", self.censoring)
        if self.dropout is not None:
            _require_distribution("dropout", self.dropout)
        _require_distribution("survival", self.survival)


def _require_distribution(name: str, given: Any) -> None:
    if not (hasattr(given, "rvs") or (hasattr(given, "sample") and hasattr(given, "ccdf"))):
        raise TypeError(
            f"{name} is {given!r}. Give a frozen distribution, such as scipy.stats.expon(scale=4)."
        )
    if isinstance(given, type):
        raise TypeError(f"{name} is the class {given.__name__}. Call it with its parameters.")
    if hasattr(given, "support") and np.ndim(given.support()[0]):
        raise ValueError(f"{name} has arrays as parameters. Give one distribution per cohort.")
    if hasattr(given, "support") and not given.support()[0] >= 0:
        raise ValueError(
            f"{name} can be negative or has invalid parameters. Use a distribution on [0, inf)."
        )


def _sample(distribution: Any, size: int, rng: np.random.Generator) -> Any:
    if hasattr(distribution, "rvs"):
        return distribution.rvs(size=size, random_state=rng)
    return distribution.sample(size, rng=rng) if size else []


def _survival(distribution: Any, times: Any) -> Any:
    return (
        distribution.sf(times)
        if hasattr(distribution, "sf")
        else distribution.ccdf(np.asarray(times, dtype=float))
    )


@stored_result
class Population:
    """A mixture of cohorts, in which each subject's cohort is drawn at random.

    Parameters
    ----------
    cohorts : mapping from label to Cohort
        The cohorts.

    Examples
    --------
    >>> from scipy import stats
    >>> population = Population(
    ...     {"early": Cohort(3, stats.expon(scale=10)), "late": Cohort(1, stats.expon(scale=2))}
    ... )
    >>> round(population.restricted_mean(5), 3)
    3.41
    """

    def __init__(self, cohorts: Mapping[Any, Cohort]) -> None:
        if not (
            isinstance(cohorts, Mapping) and all(isinstance(x, Cohort) for x in cohorts.values())
        ):
            raise TypeError("cohorts must be a mapping from each label to a Cohort.")
        shares = scalars.read_prevalence({label: x.prevalence for label, x in cohorts.items()})
        self.cohorts = dict(cohorts)
        self._shares = np.array(list(shares.values())) / sum(shares.values())

    def __repr__(self) -> str:
        return f"Population(cohorts {list(self.cohorts)})"

    def survival_function(self, times: Any) -> Any:
        """Evaluate the true survival curve.

        Parameters
        ----------
        times : float or array-like
            Where to evaluate it.

        Returns
        -------
        float or ndarray

        Examples
        --------
        >>> admixture(0.25)[1].survival_function([0, 5]).round(3)
        array([1.   , 0.276])
        """
        pairs = zip(self._shares, self.cohorts.values(), strict=True)
        return sum(share * _survival(cohort.survival, times) for share, cohort in pairs)

    def restricted_mean(self, tau: float) -> float:
        """Return the true restricted mean survival time, by numerical integration.

        Parameters
        ----------
        tau : float
            The horizon.

        Returns
        -------
        float

        Examples
        --------
        >>> round(admixture(0.25)[0].restricted_mean(100), 3)
        4.0
        """
        tau = scalars.read_time("tau", tau)
        # Breakpoints at every scale, or a long horizon would hide the whole curve.
        points = tau * 0.5 ** np.arange(1, 40)
        return float(integrate.quad(self.survival_function, 0, tau, points=points, limit=1000)[0])

    def sample(self, size: int, random_state: Any = None) -> pd.DataFrame:
        """Draw subjects.

        Parameters
        ----------
        size : int
            How many.
        random_state : int or Generator, optional
            The seed.

        Returns
        -------
        DataFrame
            ``duration``, ``event`` and ``cohort``.

        Examples
        --------
        >>> admixture(0.25)[1].sample(100, random_state=0).shape
        (100, 3)
        """
        return simulate([self], size, random_state).drop(columns="group")

    def _draw(self, size: int, rng: np.random.Generator) -> tuple[Floats, Floats, Array]:
        """Return event times, censoring times, and positions in `cohorts`."""
        cohort = rng.choice(len(self._shares), size=size, p=self._shares)
        lifetime, censoring = np.empty(size), np.full(size, np.inf)
        for position, definition in enumerate(self.cohorts.values()):
            rows = np.flatnonzero(cohort == position)
            lifetime[rows] = _sample(definition.survival, len(rows), rng)
            if isinstance(definition.censoring, numbers.Real):
                censoring[rows] = definition.censoring
            elif definition.censoring is not None:
                censoring[rows] = _sample(definition.censoring, len(rows), rng)
            if definition.dropout is not None:
                lost = _sample(definition.dropout, len(rows), rng)
                censoring[rows] = np.minimum(censoring[rows], lost)
        return lifetime, censoring, cohort


Populations: TypeAlias = Mapping[Any, Population] | Sequence[Population]


def read_design(populations: Populations, size: Any) -> tuple[dict[Label, Population], list[int]]:
    """Label the populations, and give each its size."""
    if isinstance(populations, Sequence):
        populations = dict(enumerate(populations, start=1))
    if not (
        isinstance(populations, Mapping)
        and populations
        and all(isinstance(x, Population) for x in populations.values())
    ):
        raise TypeError("populations must be a list of Population, or a mapping from label to one.")
    sizes = [size] * len(populations) if np.ndim(size) == 0 else list(size)
    if len(sizes) != len(populations):
        raise ValueError(
            f"size has {len(sizes)} values for {len(populations)} groups. Give one, or one each."
        )
    sizes = [scalars.read_count("size", x) for x in sizes]
    remedy = "size counts the subjects that are drawn, not those of the population. Lower it."
    _limits.require_within(sum(sizes), _limits.MOST_SIMULATED, "The size of one study", remedy)
    return dict(populations), sizes


def draw(
    populations: Mapping[Label, Population], sizes: list[int], rng: np.random.Generator
) -> dict[str, Any]:
    """Return the columns of one simulated study."""
    labels = list(dict.fromkeys(label for x in populations.values() for label in x.cohorts))
    position = {label: code for code, label in enumerate(labels)}
    parts = []
    for population, size in zip(populations.values(), sizes, strict=True):
        lifetime, censoring, cohort = population._draw(size, rng)
        codes = np.array([position[label] for label in population.cohorts])
        parts.append((np.minimum(lifetime, censoring), lifetime <= censoring, codes[cohort]))
    duration, event, cohort = (np.concatenate(column) for column in zip(*parts, strict=True))
    group = np.arange(len(sizes)).repeat(sizes)
    return {
        "duration": duration,
        "event": event,
        "group": pd.Categorical.from_codes(group, label_index(populations, "group")),
        "cohort": pd.Categorical.from_codes(cohort, label_index(labels, "cohort")),
    }


def simulate(populations: Populations, size: Any, random_state: Any = None) -> pd.DataFrame:
    """Draw one study.

    Parameters
    ----------
    populations : sequence or mapping of Population
        The groups, in order. Those of a sequence are labelled 1, 2, and so on.
    size : int or sequence of int
        The subjects in each group.
    random_state : int or Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        ``duration``, ``event``, ``group`` and ``cohort``.

    Examples
    --------
    >>> simulate(admixture(0.25), [30, 50], random_state=0)["group"].value_counts().to_dict()
    {2: 50, 1: 30}
    """
    rng = np.random.default_rng(scalars.read_seed(random_state))
    return pd.DataFrame(draw(*read_design(populations, size), rng))


def admixture(q: float = 0.25) -> tuple[Population, Population]:
    """Return the two populations of Heuser, Huynh and Chang, whose survival curves cross.

    The first is exponential with mean 4. The second is exponential with mean 5 or, with
    probability `q`, Weibull with shape 5 and scale 1. Their means are equal near ``q = 0.245``.
    Nobody is censored.

    Parameters
    ----------
    q : float, default 0.25
        The prevalence of the Weibull cohort.

    Returns
    -------
    tuple of Population

    Examples
    --------
    >>> [round(population.restricted_mean(200), 2) for population in admixture(0.25)]
    [4.0, 3.98]
    """
    q = scalars.read_probability("q", q, closed=True)
    mixed = {
        "exponential": Cohort(1 - q, stats.expon(scale=5)),
        "Weibull": Cohort(q, stats.weibull_min(5, scale=1)),
    }
    return Population({"exponential": Cohort(1, stats.expon(scale=4))}), Population(mixed)


def progressive_censoring(
    survival: Sequence[Any],
    *,
    period: float = 1.0,
    follow_up: float = 1.0,
    prevalence: Sequence[float] | None = None,
    dropout: Any = None,
) -> Population:
    """Return a population of entry cohorts, the later of which are followed for less time.

    Cohort 1 enters evenly over the first period, cohort 2 over the second, and so on. Everyone
    still alive is censored when the study ends.

    Parameters
    ----------
    survival : sequence of distributions
        The time to the event in each cohort, oldest first.
    period : float, default 1
        The length of each cohort's entry period.
    follow_up : float, default 1
        The time from the end of the last period to the end of the study.
    prevalence : sequence of float, optional
        The cohorts' shares; equal by default.
    dropout : distribution, optional
        The time from entry to loss to follow-up, in every cohort. ``scipy.stats.expon(scale=20)``
        loses about 5% of those at risk in each unit of time.

    Returns
    -------
    Population

    Examples
    --------
    >>> from scipy import stats
    >>> population = progressive_censoring([stats.expon(scale=50)] * 3)
    >>> subjects = population.sample(3000, random_state=0)
    >>> subjects.groupby("cohort", observed=True)["duration"].max().round(1).tolist()
    [4.0, 3.0, 2.0]
    """
    period = scalars.read_time("period", period)
    if follow_up != 0:
        follow_up = scalars.read_time("follow_up", follow_up)
    shares = [1.0] * len(survival) if prevalence is None else prevalence
    if len(shares) != len(survival):
        raise ValueError(
            f"prevalence has {len(shares)} values. Give {len(survival)}, one for each cohort."
        )
    cohorts = {}
    for k, (share, distribution) in enumerate(zip(shares, survival, strict=True), start=1):
        end_of_study = stats.uniform(follow_up + (len(survival) - k) * period, period)
        cohorts[k] = Cohort(share, distribution, end_of_study, dropout)
    return Population(cohorts)
