"""Power and sample size, by simulation."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import joblib
import numpy as np
from lifelines.exceptions import StatisticalWarning
from scipy import special
from sklearn.base import clone
from tqdm import tqdm

from weightedkm import _limits
from weightedkm._cautions import Caution
from weightedkm._estimators.theta import ThetaKSampleTest, ThetaTwoSampleTest
from weightedkm._fit.parameters import read_jobs
from weightedkm._input import scalars
from weightedkm._types import Label
from weightedkm.exceptions import InsufficientDataError, SmallSampleWarning
from weightedkm.simulation._populations import Population, Populations, draw, read_design
from weightedkm.simulation._protocol import assumptions, planned_test
from weightedkm.storage import stored_result

_BATCH = 50
# Runs shorter than this many seconds show no progress bar.
_PROGRESS_DELAY = 2.0


@stored_result
@dataclass(frozen=True)
class Power:
    """The result of `power`.

    Attributes
    ----------
    estimate, standard_error : float
        The share of simulated studies that reject, and its Monte Carlo standard error.
    size : tuple of int
        The subjects in each group.
    n_draws, n_untestable : int
        The number of simulated studies, and of those with too few data to test. The latter count
        as not rejecting.

    Examples
    --------
    >>> from weightedkm.simulation import admixture
    >>> power(admixture(0.9), 100, n_draws=20, random_state=0)
    Power(estimate=1.0, standard_error=0.0, size=(100, 100), n_draws=20, n_untestable=0)
    """

    estimate: float
    standard_error: float
    size: tuple[int, ...]
    n_draws: int
    n_untestable: int
    # For `report`: the design and the test, in plain values. It is no field, so as to be no result.
    _plan: ClassVar[Mapping[str, Any]] = {}


@stored_result
@dataclass(frozen=True)
class SampleSize:
    """The result of `sample_size`.

    Attributes
    ----------
    size : tuple of int
        The subjects that each group needs.
    standard_error : float
        The Monte Carlo standard error of the first group's size.
    power : Power
        The power at that size, from draws that played no part in finding it.

    Examples
    --------
    >>> from weightedkm.simulation import admixture
    >>> plan = sample_size(admixture(0.5), n_draws=100, random_state=0)
    >>> plan.size == plan.power.size
    True
    """

    size: tuple[int, ...]
    standard_error: float
    power: Power
    # Likewise for `report`: the target and the seed of the search.
    _search: ClassVar[Mapping[str, Any]] = {}


def power(
    populations: Populations,
    size: Any,
    test: Any = None,
    *,
    n_draws: int = 1000,
    random_state: Any = None,
    n_jobs: int | None = None,
    progress: bool = True,
    margin: float | None = None,
) -> Power:
    """Estimate by simulation the chance that a planned study rejects the null hypothesis.

    Parameters
    ----------
    populations, size
        As in `simulate`.
    test : ThetaTwoSampleTest or ThetaKSampleTest, optional
        The planned analysis, with its `alpha`. By default, that test with its default settings.
    n_draws : int, default 1000
        How many studies to simulate.
    random_state : int or Generator, optional
        The seed. The result does not depend on `n_jobs`.
    n_jobs : int, optional
        joblib's number of processes.
    progress : bool, default True
        Show a progress bar once a run has taken two seconds.
    margin : float, optional
        Plan for non-inferiority, with this margin in restricted mean survival time. A study then
        succeeds if the interval of the difference lies above ``-margin``, which shows that the
        first group loses less than that against the second, or against the test's `reference`.
        With ``alternative="less"`` it must lie below `margin` instead. Fix the test's `tau`, since
        a margin has a meaning only at a given horizon.

    Returns
    -------
    Power

    Examples
    --------
    >>> from weightedkm import ThetaTwoSampleTest
    >>> from weightedkm.simulation import admixture
    >>> result = power(admixture(0.5), 200, ThetaTwoSampleTest(tau=3), n_draws=100, random_state=0)
    >>> result.estimate > 0.9
    True
    """
    running = random_state, n_jobs, progress
    result, reason = _power(populations, size, test, margin, n_draws, *running)
    groups, seed = read_design(populations, size)[0], scalars.given_seed(random_state)
    vars(result)["_plan"] |= assumptions(groups, result._plan.get("tau")) | {"seed": seed}
    if result.n_untestable:
        message = (
            f"{result.n_untestable:,} of {result.n_draws:,} simulated studies could not be tested, "
            f"and count as not rejecting. For example: {reason}"
        )
        Caution(SmallSampleWarning, message).warn()
    return result


def _planned(test: Any, n_groups: int) -> Any:
    if test is None:
        test = ThetaTwoSampleTest() if n_groups == 2 else ThetaKSampleTest()
    if not isinstance(test, ThetaTwoSampleTest | ThetaKSampleTest):
        raise TypeError(f"test is {test!r}. Give a ThetaTwoSampleTest() or a ThetaKSampleTest().")
    if n_groups < 2 or (n_groups > 2 and isinstance(test, ThetaTwoSampleTest)):
        raise ValueError(
            f"{type(test).__name__} cannot compare {n_groups} populations. "
            "Give two, or more with ThetaKSampleTest."
        )
    return test


def _read_draws(n_draws: Any) -> int:
    count = scalars.read_count("n_draws", n_draws)
    remedy = "It counts studies, not subjects; 10,000 give the power to within 0.01."
    _limits.require_within(count, _limits.MOST_DRAWS, "n_draws", remedy)
    return count


def _power(
    populations: Populations,
    size: Any,
    test: Any,
    margin: float | None,
    n_draws: int,
    random_state: Any,
    n_jobs: int | None,
    progress: bool,
) -> tuple[Power, str]:
    """Return the power, and why the first untestable study was refused."""
    groups, sizes = read_design(populations, size)
    test, n_draws = _planned(test, len(groups)), _read_draws(n_draws)
    if margin is not None:
        margin = scalars.read_time("margin", margin)
        if not isinstance(test, ThetaTwoSampleTest):
            raise ValueError(
                "margin is for the difference between two groups. Plan each comparison with a "
                "ThetaTwoSampleTest."
            )
    _limits.require_within(
        n_draws * sum(sizes),
        _limits.MOST_SIMULATED_IN_ALL,
        "n_draws times the size of one study",
        "That would take many hours. Lower one of them.",
    )
    seeds = np.random.SeedSequence(scalars.read_seed(random_state))
    batches = joblib.Parallel(read_jobs(n_jobs), return_as="generator")(
        joblib.delayed(_run_studies)(groups, sizes, test, margin, seeds.spawn(min(_BATCH, left)))
        for left in range(n_draws, 0, -_BATCH)
    )
    outcomes: list[bool | str] = []
    plan: dict[str, Any] = {}
    n_events = 0
    title = f"size {sizes[0]}"
    with tqdm(
        total=n_draws, desc=title, unit="study", delay=_PROGRESS_DELAY, disable=not progress
    ) as bar:
        for batch, events, analysis in batches:
            outcomes += batch
            n_events, plan = n_events + events, plan or analysis
            bar.update(len(batch))
    reasons = [outcome for outcome in outcomes if isinstance(outcome, str)]
    share = outcomes.count(True) / n_draws
    error = math.sqrt(share * (1 - share) / n_draws)
    result = Power(share, error, tuple(sizes), n_draws, len(reasons))
    vars(result)["_plan"] = plan | {"events": n_events / n_draws}
    return result, next(iter(reasons), "")


def _run_studies(
    groups: dict[Label, Population],
    sizes: list[int],
    test: Any,
    margin: float | None,
    seeds: Sequence[Any],
) -> tuple[list[bool | str], int, dict[str, Any]]:
    """Return whether each study rejects, or why it could not be tested.

    Also return the number of their events, and a description of the test if any could be tested.
    """
    test, n_events, fit = clone(test), 0, None
    outcomes: list[bool | str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StatisticalWarning)
        for seed in seeds:
            rng = np.random.default_rng(seed)
            study = draw(groups, sizes, rng)
            n_events += int(study["event"].sum())
            if isinstance(test, ThetaTwoSampleTest):
                test.random_state = rng
            try:
                test.fit("duration", "event", groups="group", cohorts="cohort", data=study)
                outcomes.append(_rejects(test, margin))
            except InsufficientDataError as error:
                outcomes.append(str(error))
            else:
                fit = test._fitted
    return outcomes, n_events, {} if fit is None else planned_test(fit, margin)


def _rejects(test: Any, margin: float | None) -> bool:
    if margin is None:
        return bool(test.p_value_ <= test.alpha)
    lower, upper = test.confidence_interval_
    return bool(upper < margin if test.alternative == "less" else lower > -margin)


def sample_size(
    populations: Populations,
    target_power: float = 0.8,
    test: Any = None,
    *,
    allocation: Sequence[float] | None = None,
    max_size: int = 20_000,
    n_draws: int = 1000,
    random_state: Any = None,
    n_jobs: int | None = None,
    progress: bool = True,
    margin: float | None = None,
) -> SampleSize:
    """Find the size at which a planned study reaches a given power.

    The search doubles the size until the power is reached, and refines it by a probit regression
    of power on the square root of the size.

    Parameters
    ----------
    populations, test, random_state, n_jobs, progress, margin
        As in `power`.
    target_power : float, default 0.8
        The power wanted.
    allocation : sequence of float, optional
        The groups' relative sizes; equal by default.
    max_size : int, default 20000
        The size of the first group at which to give up.
    n_draws : int, default 1000
        The studies simulated at each size near the answer.

    Returns
    -------
    SampleSize

    Examples
    --------
    >>> from scipy import stats
    >>> from weightedkm.simulation import Cohort, Population
    >>> arms = [Population({"all": Cohort(1, stats.expon(scale=mean), 10)}) for mean in (4, 7)]
    >>> plan = sample_size(arms, 0.8, n_draws=200, random_state=0)
    >>> 50 < plan.size[0] < 90
    True
    """
    n_groups = len(read_design(populations, 1)[0])
    target = scalars.read_probability("target_power", target_power)
    if target <= (alpha := scalars.read_probability("alpha", _planned(test, n_groups).alpha)):
        raise ValueError(f"target_power is {target:g}. Give one above alpha, which is {alpha:g}.")
    ratios = np.ones(n_groups) if allocation is None else np.asarray(allocation, dtype=float)
    if ratios.shape != (n_groups,) or not (np.isfinite(ratios) & (ratios > 0)).all():
        raise ValueError(f"allocation is {allocation!r}. Give {n_groups} numbers above 0.")
    max_size, n_draws = scalars.read_count("max_size", max_size), _read_draws(n_draws)
    rng = np.random.default_rng(scalars.read_seed(random_state))

    def sizes(first: float) -> list[int]:
        return [max(2, math.ceil(x)) for x in math.ceil(first) * ratios / ratios[0]]

    def run(first: float, draws: int) -> tuple[Power, str]:
        return _power(populations, sizes(first), test, margin, draws, rng, n_jobs, progress)

    size = min(4, max_size)
    while True:
        # A short look settles the sizes that are far too small.
        result, reason = run(size, min(n_draws, 100))
        if result.estimate + 2 * result.standard_error >= target:
            result, reason = run(size, n_draws)
            if result.estimate >= target:
                break
        if size >= max_size:
            how = "in the direction tested" if margin is None else "by less than the margin"
            raise InsufficientDataError(
                f"The power is {result.estimate:.2f} at max_size={max_size:,}. Raise it, or "
                f"check that the means differ {how}. {reason}".strip()
            )
        size = min(2 * size, max_size)

    found, error = _crossing(
        [result] + [run(size * x, n_draws)[0] for x in (0.5, 0.625, 0.75, 0.875)], target
    )
    check = power(
        populations,
        sizes(found),
        test,
        n_draws=n_draws,
        random_state=rng,
        n_jobs=n_jobs,
        progress=progress,
        margin=margin,
    )
    plan = SampleSize(check.size, error, check)
    vars(plan)["_search"] = {"target": target, "seed": scalars.given_seed(random_state)}
    return plan


def _crossing(results: list[Power], target: float) -> tuple[float, float]:
    """Return the size at which a weighted probit line meets the target, and its error."""
    sizes = np.array([x.size[0] for x in results])
    shares = np.array([(x.estimate * x.n_draws + 0.5) / (x.n_draws + 1) for x in results])
    probits = special.ndtri(shares)
    errors = np.sqrt(2 * np.pi * shares * (1 - shares) / results[0].n_draws) * np.exp(
        probits**2 / 2
    )
    if np.ptp(sizes) > 0:
        line, covariance = np.polyfit(np.sqrt(sizes), probits, 1, w=1 / errors, cov="unscaled")
        if line[0] > 0:
            root = (special.ndtri(target) - line[1]) / line[0]
            root = np.clip(root, 0.8 * math.sqrt(sizes.min()), 1.2 * math.sqrt(sizes.max()))
            gradient = np.array([root, 1]) * 2 * root / line[0]
            return float(root**2), math.sqrt(gradient @ covariance @ gradient)
    # No trend shows through the noise: give the size that reached the target, and the bracket.
    return float(sizes.max()), float(np.ptp(sizes))
