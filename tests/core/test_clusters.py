"""Clusters, and follow-up split over rows. Values from R are those of expected_values.R."""

import pandas as pd
import polars as pl
import pytest
from scipy import stats

from tests.oracle import messy_frame
from tests.support import (
    close,
    dataset,
    fit_curve,
    fit_test,
    numbers,
    random_frame,
    rdataset,
    small_samples,
)
from weightedkm import ThetaKSampleTest, compare_tests, screen, theta_test
from weightedkm.exceptions import CodingWarning, InsufficientDataError, SmallSampleWarning

EYES = (
    rdataset("survival", "retinopathy")
    .rename(columns={"futime": "T", "status": "E", "trt": "G"})
    .assign(Z=0)
)
LUNG = dataset().assign(
    id=lambda x: x.index,
    entry=lambda x: x["T"] * (x["age"] % 4) // 8,
    w=lambda x: 0.5 + x["age"] % 7 / 4,
)
SAMPLING = {"weights": "w", "weight_type": "sampling"}


def test_two_eyes_of_one_patient():
    test = fit_test(EYES, {"clusters": "id"}, tau=48, method="wald")
    assert [test.difference_, test.standard_error_] == close([-7.005418211, 1.478867915])
    table = fit_curve(EYES, {"clusters": "id"}).survival_table([12, 48])
    expected = [0.8343203669542139, 0.5892238321450947, 0.0203188353271769, 0.0287652666528612]
    assert [*table["survival"], *table["standard_error"]] == close(expected)


def test_sampling_weights_with_delayed_entry():
    expected = [0.7435710343863117, 0.5639211108463077, 0.3409360308616586]
    expected += [0.0436550609674769, 0.0410567333448729, 0.0365895494801978]
    data = LUNG.assign(Z=0)[["T", "E", "Z", "entry", "w"]]
    for frame in (data, pl.from_pandas(data).lazy()):
        table = fit_curve(frame, SAMPLING | {"entry": "entry"}).survival_table([100, 200, 365])
        assert [*table["survival"], *table["standard_error"]] == close(expected)


def test_without_censoring_it_is_the_t_test_of_the_clusters_means():
    data = random_frame(0, 240, censored=False).assign(Z=0, pair=lambda x: x.index // 2)
    samples = [x["T"].to_numpy() for _, x in data.groupby("G")]
    paired = stats.ttest_rel(*samples)
    assert fit_test(data, {"clusters": "pair"}).confidence_interval_ == close(
        tuple(paired.confidence_interval())
    )
    nested = fit_test(data, {"clusters": data.index // 8 * 2 + data["G"]})
    means = stats.ttest_ind(*(x.reshape(-1, 4).mean(axis=1) for x in samples), equal_var=False)
    assert nested.confidence_interval_ == close(tuple(means.confidence_interval()))


@small_samples
@pytest.mark.parametrize("fit", [{}, SAMPLING], ids=["plain", "sampling"])
@pytest.mark.parametrize("prevalence", ["observed", "pooled", {0: 1, 1: 2, 2: 0}], ids=str)
@pytest.mark.parametrize(
    "options", [{}, {"tau": "adaptive"}, {"tau": 900, "extrapolate": "borrow"}], ids=str
)
def test_clusters_of_one_give_the_ordinary_results(options, prevalence, fit):
    ours, plain = (
        fit_test(LUNG, fit | {"clusters": x}, prevalence=prevalence, **options)
        for x in ("id", None)
    )
    assert numbers(ours) == close(numbers(plain), 1e-6)
    assert ours.confidence_band().to_numpy() == close(plain.confidence_band().to_numpy(), 1e-4)
    if not options:
        for table in (lambda x: x.decompose(), lambda x: x.difference_by_cohort()):
            assert table(ours).to_numpy() == close(table(plain).to_numpy())


@small_samples
def test_copies_within_a_cluster_add_no_information():
    doubled = pd.concat([LUNG, LUNG], ignore_index=True)
    plain = fit_test(LUNG)
    for test in (
        fit_test(doubled, {"clusters": "id"}),
        fit_test(LUNG, {"clusters": "id", "weights": [3] * 226}),
    ):
        assert numbers(test)[:3] == close(numbers(plain)[:3])


def split(data, at):
    early = data[(data["T"] > at) & (data["entry"] < at)]
    rest = data.assign(entry=data["entry"].mask(data.index.isin(early.index), at))
    return pd.concat([early.assign(T=at, E=0), rest], ignore_index=True)


@small_samples
@pytest.mark.parametrize("fit", [{}, SAMPLING], ids=["plain", "sampling"])
@pytest.mark.parametrize("prevalence", ["observed", "pooled"])
@pytest.mark.parametrize("layout", ["subjects", "late entries", "families"])
def test_splitting_follow_up_changes_nothing(layout, prevalence, fit):
    data = LUNG if layout == "late entries" else LUNG.assign(entry=0)
    data = data.assign(id=data["id"] // 3) if layout == "families" else data
    fit = fit | {"entry": "entry", "clusters": "id"}
    whole, pieces = (
        fit_test(x, fit, prevalence=prevalence) for x in (data, split(split(data, 100), 300))
    )
    assert numbers(pieces) == close(numbers(whole))
    assert pieces.survival_table([100, 365]).to_numpy() == close(
        whole.survival_table([100, 365]).to_numpy()
    )


@small_samples
def test_a_subject_who_is_away_for_a_while_counts_once():
    data = split(LUNG.assign(entry=0), 100)
    data["entry"] += 0.5 * (data["entry"] > 0)
    test = fit_test(data, {"entry": "entry", "clusters": "id"}, tau=99)
    assert numbers(test) == close(numbers(fit_test(LUNG, tau=99)))
    assert test.restricted_means_["size"].tolist() == [136, 90]


def test_split_rows_without_clusters_are_pointed_out():
    data = split(LUNG.assign(entry=0), 100)
    with pytest.warns(CodingWarning, match="195 rows enter just as.*clusters="):
        fit_curve(data, {"entry": "entry"})
    with pytest.raises(ValueError, match="change group or cohort"):
        fit_test(data.assign(G=data["entry"] > 0), {"entry": "entry", "clusters": "id"})


def test_too_few_clusters():
    with pytest.warns(SmallSampleWarning, match="too few clusters"):
        fit_test(LUNG, {"clusters": LUNG["id"] % 10})
    with pytest.warns(SmallSampleWarning, match="too few clusters"):
        fit_curve(LUNG, {"clusters": LUNG["id"] % 10})
    with pytest.raises(InsufficientDataError, match="has one cluster"):
        fit_test(LUNG, {"clusters": "G"}, method="wald")
    with pytest.raises(InsufficientDataError, match="no more clusters than"):
        ThetaKSampleTest(100, likelihood_ratio=False).fit(
            "T", "E", groups=LUNG["id"] % 5, clusters=LUNG["id"] % 2, data=LUNG
        )
    for method in ("permutation", "bootstrap", "theorem"):
        with pytest.raises(ValueError, match=r"clusters\. Use method='welch'"):
            fit_test(LUNG, {"clusters": "id"}, method=method)


@small_samples
def test_the_functions_and_an_engine_agree_with_the_test():
    test, (a, b) = (
        fit_test(EYES, {"clusters": "id"}, tau=48),
        dict(list(EYES.groupby("G"))).values(),
    )
    table = compare_tests("T", "E", groups="G", clusters="id", data=EYES, tau=48)
    assert [
        table.loc["Theta", "p_value"],
        theta_test(
            a["T"], b["T"], a["E"], b["E"], 48, clusters_A=a["id"], clusters_B=b["id"]
        ).p_value,
        fit_test(pl.from_pandas(EYES).lazy(), {"clusters": "id"}, tau=48).p_value_,
        fit_test(
            EYES, {"clusters": "patient " + EYES["id"].astype(str)}, tau=48, reference=0
        ).p_value_,
    ] == close([test.p_value_] * 4)
    assert table["note"][2:].str.contains("does not allow for clusters").all()


@small_samples
@pytest.mark.parametrize("reference", [None, 1])
def test_a_screen_keeps_the_clusters(reference):
    data = messy_frame(0, 300, groups=3)
    table = screen(
        "T", "E", groups="G", cohorts="Z", clusters="across", data=data, tau=4, reference=reference
    )
    rows = data if reference is None else data[data["G"] > 0]
    test = fit_test(rows.assign(G=rows["G"] != 2), {"clusters": "across"}, tau=4)
    assert table.loc[2, "p_value"] == close(test.p_value_)


@small_samples
def test_pairs_in_many_cohorts_give_each_cohorts_paired_t_test():
    # So many cells that their sums by cluster are sparse. The last cohort has a single pair.
    data = random_frame(0, 402, censored=False).assign(pair=lambda x: x.index // 2)
    data["Z"] = data["pair"] // 20
    test = fit_test(data, {"clusters": "pair"}, likelihood_ratio=False)
    table = test.difference_by_cohort()[["lower", "upper"]]
    for z, part in data[:400].groupby("Z"):
        expected = stats.ttest_rel(*(x["T"] for _, x in part.groupby("G"))).confidence_interval()
        assert table.loc[z].tolist() == close(list(expected))
    assert table.loc[10].isna().all()


@small_samples
@pytest.mark.parametrize("returns_at", [0.7, 1, 2])
def test_a_subject_who_returns_after_a_gap_counts_once(returns_at):
    rows = {"T": [0.5, 3, 4, 5], "E": [0, 1, 1, 0], "entry": [0, returns_at, 0, 0], "Z": 0}
    wkm = fit_curve(pd.DataFrame(rows), {"entry": "entry", "clusters": [7, 7, 8, 9]})
    assert wkm.summary["size"].iloc[-1] == 3
