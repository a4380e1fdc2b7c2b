"""One answer by every route: the same data give the same numbers, however they are analysed.

Before a release, run many more draws with ``pytest --hypothesis-profile release``.
"""

import pickle
import pkgutil
from dataclasses import replace
from functools import cache
from importlib import import_module

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import assume

import weightedkm as wk
from tests.analyses import KINDS, choose, draw_analysis, for_seeds, quietly, refusals

# Each constant that chooses a path by the size of the data, with a value that sends small data
# the other way. It is changed in every module that has it.
THRESHOLDS = {
    "BLOCK": 32,
    "LONG_CELL": 1,
    "BLOCK_ROWS": 50,
    "_BLOCK_VALUES": 4000,
    "_COST_OF_LOOKUP": 0,
    "_WHOLE_BITS": 0,
    "_SAMPLE": 16,
    "_FEW_CODES": 0,
    "_WIDEST_RANGE": 0,
    "_FIRST_ROWS": 40,
    "_LONG_SCREEN": 1,
    "_MANY_POOLS": 0,
    "_MOST_SUBJECTS_FOR_LIFELINES": 0,
}


@cache
def modules_with(name):
    found = (x.name for x in pkgutil.walk_packages(wk.__path__, "weightedkm."))
    modules = [x for x in map(import_module, found) if hasattr(x, name)]
    assert modules, f"No module has {name}."
    return modules


def reordered(analysis, rng):
    data = analysis.data.sample(frac=1, random_state=rng)
    # Identifiers that are far apart are read in another way, and in yet another if they are sorted.
    data = data.assign(family=data["family"] * 1000)
    return analysis.but(choose(rng, data, data.sort_values("family"))).outcome()


def renamed(analysis, rng):
    # Resamples are drawn cell by cell, so one seed gives the same ones only in one order of cells.
    in_order = analysis.kind == "resampled test"
    new = dict(zip("abcxyz", [1, 2, 3, 4, 5, 6] if in_order else "wvutsr", strict=True))
    options = {x: new.get(analysis.options.get(x)) for x in ("reference", "target")}
    if isinstance(standard := analysis.options.get("prevalence"), dict):
        options["prevalence"] = {new[x]: share for x, share in standard.items()}
    data = analysis.data.assign(
        G=lambda x: x["G"].map(new),
        Z=lambda x: x["Z"].map(new),
        family=lambda x: (-x["family"]).map("no. {}".format),
    )
    other = analysis.but(data, {name: x for name, x in options.items() if x is not None})
    return replace(other, groups=[new[x] for x in analysis.groups]).outcome()


def in_another_unit(analysis, rng):
    unit = choose(rng, 1e-9, 1 / 365.25, 0.1, 24, 86_400 * 10**9)
    if "expected" in analysis.arguments:
        # Net survival counts whole days. In a longer unit, a day keeps the time recorded in it.
        unit, analysis = 24, analysis.but(time_unit="hours")
    data = analysis.data.assign(T=lambda x: x["T"] * unit, entry=lambda x: x["entry"] * unit)
    tau = analysis.options.get("tau")
    options = {"tau": tau * unit} if isinstance(tau, int) else {}
    return replace(analysis.but(data, options), unit=unit).outcome()


def with_rounding_error(analysis, rng):
    errors = 1 + 4e-16 * rng.integers(-2, 3, (len(analysis.data), 2))
    data = analysis.data.assign(**dict((analysis.data[["T", "entry"]] * errors).items()))
    return analysis.but(data)


def near_ties(analysis, rng):
    return with_rounding_error(analysis, rng).outcome()


CONTAINERS = [
    lambda x: x.to_dict("list"),
    lambda x: {name: column.to_numpy() for name, column in x.items()},
    lambda x: x.astype(dict.fromkeys(["G", "Z", "sex", "E", "family"], "category")),
    lambda x: x.astype(object),
    lambda x: x.convert_dtypes(),
    lambda x: x.convert_dtypes(dtype_backend="pyarrow"),
    lambda x: pa.concat_tables(map(pa.Table.from_pandas, (x[:50], x[50:]))),
    pl.from_pandas,
    lambda x: pl.from_pandas(x).cast({"G": pl.Categorical, "Z": pl.Categorical}),
    lambda x: pl.from_pandas(x).cast({"family": pl.String, "E": pl.String}),
]


def in_another_container(analysis, rng):
    in_memory = "expected" in analysis.arguments or "adjusted" in analysis.kind
    lazy = [] if in_memory else [lambda x: pl.from_pandas(x).lazy()] * 2
    return analysis.but(choose(rng, *CONTAINERS, *lazy)(analysis.data)).outcome()


def pickled(analysis, rng):
    return analysis.outcome(lambda result: pickle.loads(pickle.dumps(result)))


def as_if_large(analysis, rng):
    with pytest.MonkeyPatch.context() as patch:
        for name, value in THRESHOLDS.items():
            # Some paths lie behind the one that another threshold would turn off.
            for module in modules_with(name) if value or rng.random() < 0.5 else ():
                patch.setattr(module, name, value)
        if analysis.kind == "resampled test":
            analysis = analysis.but(options={"n_jobs": 2})
        return (
            analysis.outcome()
            if rng.random() < 0.3
            else in_another_container(
                with_rounding_error(analysis, rng) if rng.random() < 0.7 else analysis, rng
            )
        )


ROUTES = [
    reordered,
    renamed,
    in_another_unit,
    near_ties,
    in_another_container,
    pickled,
    as_if_large,
]


def draw(kind, seed):
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    return draw_analysis(kind, rng), rng


@pytest.mark.parametrize("kind", KINDS)
@for_seeds(0.075)
def test_every_route_gives_one_answer(kind, seed):
    analysis, rng = draw(kind, seed)
    expected = analysis.outcome()
    for route in ROUTES:
        # Without folds, the logistic model's ridge of 1e-4 still knows which level comes first.
        ridge = 1e-4 * (route is renamed and analysis.options.get("n_folds") == 1)
        analysis.assert_same(route(analysis, rng), expected, route.__name__, ridge)
    # A refusal must be the same by every route too, but does not count as one of the draws.
    assume(expected is not None)


@pytest.mark.parametrize("kind", [x for x in KINDS if "adjusted" not in x])
@for_seeds(0.075)
def test_frequencies_are_repeated_rows(kind, seed):
    analysis, rng = draw(kind, seed)
    data, counts = analysis.data, rng.integers(4, size=len(analysis.data))
    unweighted = {name: x for name, x in analysis.arguments.items() if "weight" not in name}
    repeated = replace(analysis, data=data.loc[data.index.repeat(counts)], arguments=unweighted)
    expected = repeated.outcome()
    analysis.assert_same(repeated.but(data, weights=counts).outcome(), expected, "frequencies")
    assume(expected is not None)


def reported(test):
    return [test.difference_, test.standard_error_, *test.confidence_interval_, test.p_value_]


def direct(analysis):
    with quietly(), refusals():
        return {"row": reported(analysis.run())}
    return None


@for_seeds(0.3)
def test_a_row_of_a_screen_is_the_direct_fit(seed):
    screen, rng = draw("screen", seed)
    screen = screen.but(options={"reference": choose(rng, "c", None)})
    if screen.options["reference"] and screen.options.get("borrow_across") == "auto":
        # A screen chooses the column from all its levels, and the direct fit from two.
        screen = screen.but(options={"borrow_across": "Z"})
    table = None
    with quietly(), refusals():
        table = screen.run()
    assume(table is not None)
    row, data = table.loc["a"], screen.data
    pair = data.query("G != 'b'") if screen.options["reference"] else data.replace({"b": "c"})
    test = replace(screen.but(pair, {"tau": row["tau"], "reference": "c"}), kind="test")
    if screen.options["likelihood_ratio"] == "auto":
        # A screen takes the likelihood ratio for all its levels or for none.
        test = test.but(options={"likelihood_ratio": bool(table.attrs["likelihood_ratio"])})
    found = {"row": row[["difference", "standard_error", "lower", "upper", "p_value"]]}
    screen.assert_same(None if np.isnan(row["p_value"]) else found, direct(test), "a row")


@pytest.mark.parametrize("kind", [x for x in KINDS if x.endswith("test")])
@for_seeds(0.1)
def test_a_row_of_a_subgroup_table_is_the_direct_fit(kind, seed):
    analysis, rng = draw(kind, seed)
    analysis = analysis.but(options={"tau": choose(rng, 300, 450)})
    if analysis.options.get("borrow_across") == "auto":
        # A subgroup keeps the column that was chosen from all the subjects.
        analysis = analysis.but(options={"borrow_across": "Z"})
    test, data, table = KINDS[kind](**analysis.options), analysis.data, None
    with quietly(), refusals():
        table = wk.compare_subgroups(test, "T", "E", by="sex", data=data, **analysis.arguments)
    assume(table is not None)
    # Declared, a cause of which the women have no case is no mistake.
    women = data.astype({"E": "category"}).query("sex == 'F'")
    expected = direct(analysis.but(women))
    if expected is not None:
        most = analysis.options["tau"] * (np.inf if "net" in kind else 1)
        ends = np.array(expected["row"][2:4])
        expected["row"][2:4] = np.where(np.isinf(ends), ends, ends.clip(-most, most))
    row = table.loc[("sex", "F"), ["estimate", "standard_error", "lower", "upper", "p_value"]]
    analysis.assert_same(None if row.isna().all() else {"row": row}, expected, "a subgroup")


@pytest.mark.parametrize("kind", ["k groups", "adjusted k groups"])
@for_seeds(0.2)
def test_two_groups_in_a_k_sample_test_are_the_two_sample_test(kind, seed):
    several, _ = draw(kind, seed)
    several = several.but(several.data.query("G != 'b'"))
    pair = replace(several, kind="adjusted test" if "adjusted" in kind else "test")
    found, expected = None, direct(pair)
    with quietly(), refusals():
        test = several.run()
        row = test.pairwise_[["difference", "standard_error", "lower", "upper", "p_value"]].iloc[0]
        found = {"row": row}
        assert test.p_value_ == pytest.approx(row["p_value"], rel=several.tolerance)
    several.assert_same(found, expected, "two groups")
    assume(expected is not None)


@for_seeds(0.2)
def test_two_samples_given_apart_are_the_test_of_their_groups(seed):
    analysis, _ = draw(choose(np.random.default_rng(seed), "test", "test", "smooth test"), seed)
    given = {"durations": "T", "event_observed": "E"} | analysis.arguments
    arguments = {}
    for name, value in given.items():
        if name in ("weight_type", "event_value", "competing_value"):
            arguments[name] = value
        elif name != "groups" and value is not None:
            arguments |= {f"{name}_{g.upper()}": x[value] for g, x in analysis.data.groupby("G")}
    found, expected = None, direct(analysis)
    with quietly(), refusals():
        result = wk.theta_test(**arguments, **analysis.options | {"reference": None})
        found = {"p": result.p_value}
    analysis.assert_same(found, expected and {"p": expected["row"][-1]}, "theta_test")
    assume(expected is not None)
