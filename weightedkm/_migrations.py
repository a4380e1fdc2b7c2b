"""Open the pickles of earlier releases, by rewriting them in the format of `storage.py`.

Release 0.4.0 wrote format 2, whose records lack some entries. Release 0.3.0 wrote format 1, which
also has pandas' objects as they were. Releases 0.1.0 and 0.2.0 pickled private objects, as 0.3.0
did its results. The modules and classes that they name are given stand-ins, which only hold the
attributes.
"""

import datetime as dt
import dis
import functools
import importlib
import importlib.abc
import importlib.machinery
import sys
import threading
import traceback
import zlib
from collections.abc import Iterable
from types import ModuleType
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from scipy.interpolate import BSpline

from weightedkm import storage
from weightedkm._cautions import Caution
from weightedkm._core.cohort_model import CohortModel
from weightedkm._core.estimates import welch_correction
from weightedkm._core.prevalence import pooled_influence
from weightedkm._core.rmst import Estimand, add_prevalence_terms
from weightedkm._core.weighted_curves import WeightedCurves
from weightedkm._inference.distributions import one_sided
from weightedkm._input.matching import Expected, PopulationRates
from weightedkm._results.predictions import FittedCurve
from weightedkm.storage import TAG, record

# The entries that records have gained, with the values that describe an earlier release's fit. A
# fitted estimator that lacks a parameter of such a name gets the value too.
_ADDED: dict[str, Any] = {
    # Since 0.2.0, whose curves had no thin tails cut.
    "reference_position": None,
    "min_at_risk": 1,
    # Since 0.3.0.
    "likelihood_ratio": False,
    "may_switch": False,
    "proportions": None,
    # Since 0.4.0.
    "exposed_size": False,
    "unused_proportions": None,
    "column_across": None,
    "given_seed": None,
    "borrow_across": "all",
}
# Every class that a release could name in a pickle, where it then was. Moving one changes nothing
# here.
_OLD_CLASSES = {
    "": "_cautions.Caution _step_function.StepFunction reporting.Report",
    "_adjusted.": "grid.Grid influence.Moments model.AdjustedModel overlap.Overlap reach.Reach "
    "subjects.Covariates subjects.Subjects",
    "_core.": "areas.CellAreas borrowing.Handovers cells.CellCurves clusters.Moves "
    "clusters.Partition cohort_model.CohortModel counts.CountTable counts.Ledger curves.Contrast "
    "curves.Curve forms.Form forms.Timeline horizon.Horizon horizon.Limit means.Means "
    "means.Shared model.Curve model.Extension model.Horizon model.Limit model.Unobserved "
    "paths.Path prevalence.Linearized prevalence.Prevalence scores.Clock scores.Scores "
    "variances.Averager",
    "_estimators.": "adjusted.AdjustedCurve adjusted.AdjustedThetaTest "
    "fitter.WeightedKaplanMeierFitter incidence.WeightedAalenJohansenFitter "
    "k_sample.ThetaKSampleTest pickling.blank_estimator surface.SurvivalSurfaceFitter "
    "two_sample.ThetaTwoSampleTest",
    "_inference.": "difference.Difference estimates.Estimate k_sample.GlobalComparison "
    "k_sample.GlobalTest k_sample.Pairs options.Options two_sample.Comparison",
    "_input.": "matching.Expected matching.PopulationRates",
    "_inputs.": "index.Scale index_bins.Bins rows.Provenance units.TimeUnit",
    "_results.": "adjusted_fit.AdjustedFit cohort_tables.CohortTables cohorts.Cohorts "
    "curve_fit.CurveFit curve_fit.RestrictedMean curve_tables.CurveTables "
    "indexed_sample.IndexedSample k_sample_fit.KSampleFit predictions.FittedCurve "
    "predictions._FittedCurve roster.Roster sample.Sample two_sample_fit.TwoSampleFit",
    "_surface.": "averages.Average averages.Population axis.Axis hazards.Hazards "
    "model.SurfaceModel splines.Splines steps.LifeTable steps.Steps surface.FollowUp "
    "surface.Surface",
    "simulation.": "_planning.Power _planning.SampleSize _populations.Cohort "
    "_populations.Population",
}
_OLD_NAMES = {
    f"weightedkm.{package}{x}" for package, names in _OLD_CLASSES.items() for x in names.split()
}
# Their modules, and their packages.
_OLD_MODULES = {name.rsplit(".", k)[0] for name in _OLD_NAMES for k in (1, 2)} - {"weightedkm"}
# 0.2.0's classes that are records of the stored format, and its names for some of their entries.
_RECORDS_020 = {
    "CountTable": "counts",
    "Ledger": "subject records",
    "TimeUnit": "time unit",
    "Provenance": "provenance",
    "Sample": "sample",
    "IndexedSample": "sample with an index",
    "Bins": "index bins",
    "Scale": "index scale",
    "Options": "options",
    "Horizon": "horizon",
    "Estimate": "estimate",
    "Means": "estimates by group",
    "Shared": "shared variance",
    "Difference": "difference",
    "Comparison": "result for two groups",
    "GlobalTest": "global test",
    "Pairs": "pairs",
    "GlobalComparison": "result for k groups",
    "CurveFit": "curve",
    "CurveTables": "fitter",
    "TwoSampleFit": "test of two groups",
    "KSampleFit": "test of k groups",
    "AdjustedFit": "adjusted test",
}
_FIELDS_020 = {
    "records": "ledger",
    "dof": "freedom",
    "independent": "own",
    "critical_values": "reaches",
    "timeline": "given_timeline",
    "curve": "fit",
}
_TOO_LITTLE_CHANCE = (
    "The models gave some subjects next to no chance of being in their own group and followed as "
    "long as they were. The weights were truncated at {n:,} for {count:,} of {n:,} subjects up to "
    "tau. Use smoother models, transform skewed covariates, or set max_weight."
)


class _StandIn:
    """Holds the attributes of an old object."""

    def variance(self) -> None:
        """Stand for a bound method in a pickle. It is never called."""

    _variance = _variances = write = variance


class _FittedCurve010(FittedCurve):
    """A predicted curve of 0.1.0, which held only the first part of its warning."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        message = f"{state.pop('_reason')}. Its curve is held flat from there."
        vars(self).update(state, _message=message)
        self.__class__ = FittedCurve  # type: ignore[assignment]


# What an old name stands for, if that is neither a public class of the same name nor a stand-in.
_SUCCESSORS = {
    "Caution": Caution,
    "PopulationRates": PopulationRates,
    "_FittedCurve": _FittedCurve010,
    "blank_estimator": lambda kind, version: storage.unfilled(kind.__dict__.get("real", kind)),
}


def _old_class(module: str, name: str) -> Any:
    """Supply what an old pickle looks up in a module that no longer has it."""
    if f"{module}.{name}" not in _OLD_NAMES:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    _remove_stand_in_modules()
    if name in storage.ESTIMATORS:
        # 0.1.0 calls the class's __new__, which must tell `storage.UNFILLED` of the estimator.
        real = storage.ESTIMATORS[name]
        return type(name, (), {"real": real, "__new__": lambda _: storage.unfilled(real)})
    if name == "Splines":
        _let_scipy_read_old_splines()
    # The surface had a LifeTable and a Population of its own.
    known = {} if module.startswith("weightedkm._surface") else storage.RESULTS | _SUCCESSORS
    return known.get(name) or type(name, (_StandIn,), {})


@functools.cache
def _let_scipy_read_old_splines() -> None:
    """Prepare for the BSpline in a surface of 0.2.0, whose pickle SciPy 1.18 cannot read alone."""
    moved = "scipy._lib.array_api_compat.numpy._aliases"
    try:
        importlib.import_module(moved)
    except ImportError:
        sys.modules[moved] = np  # The pickle wants only its asarray.
    if (read_state := vars(BSpline).get("__setstate__")) is None:
        return

    def read_any_state(spline: BSpline, state: Any) -> None:
        if isinstance(state, dict) and state.get("axis") == 0:
            knots, coefficients = (state.get(x, state.get(f"_{x}")) for x in "tc")
            BSpline.__init__(spline, knots, coefficients, state["k"], state["extrapolate"])
        else:
            read_state(spline, state)

    BSpline.__setstate__ = read_any_state


def _from_pytz(name: str) -> Any:
    """Supply the function that a pickle of one of pytz's time zones calls."""
    zones = {
        "_p": lambda zone, *_: ZoneInfo(zone),
        "_UTC": lambda: dt.UTC,
        "FixedOffset": lambda minutes: dt.timezone(dt.timedelta(minutes=minutes)),
    }
    # It serves once, so that no other library takes it for pytz.
    sys.modules.pop("pytz", None)
    if name not in zones:
        raise AttributeError(name)
    return zones[name]


def _is_ordinary_import() -> bool:
    """Whether a module is being looked for by an import statement or importlib, and not by pickle.

    Pickle has no hook for a renamed module, and its C code has no frame. So when it imports, the
    nearest frame outside the import system is the one that called it.
    """
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe(2)))
    callers = [x for x in frames if not x.f_code.co_filename.startswith("<frozen importlib._")]
    if not callers or any(x.f_code.co_name == "find_class" for x in callers):
        return False
    is_statement = dis.opname[callers[0].f_code.co_code[callers[0].f_lasti]] == "IMPORT_NAME"
    return is_statement or callers[0].f_globals.get("__package__") == "importlib"


class _OldModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Supplies pickle with modules that no longer exist. Python asks it after its own finders."""

    def find_spec(self, fullname: str, *_: object) -> importlib.machinery.ModuleSpec | None:
        """Answer for an old module, and for pytz while a pickle fills one of our objects."""
        is_old = fullname in _OLD_MODULES
        is_needed = fullname == "pytz" and not all(map(vars, list(storage.UNFILLED)))
        if (is_old or is_needed) and not _is_ordinary_import():
            return importlib.machinery.ModuleSpec(fullname, self, is_package=is_old)
        return None

    def exec_module(self, module: ModuleType) -> None:
        """Let it supply old names."""
        if module.__name__ == "pytz":
            vars(module)["__getattr__"] = _from_pytz
        _supply_old_classes()


def _remove_stand_in_modules() -> None:
    """Remove the stand-in modules from `sys.modules`, unless another thread may be using one."""
    if threading.active_count() > 1:
        return
    # In reverse order, so that a package outlasts its modules.
    for name in sorted(_OLD_MODULES & sys.modules.keys(), reverse=True):
        if isinstance(sys.modules[name].__loader__, _OldModules):
            package, _, module = name.rpartition(".")
            vars(sys.modules[package]).pop(module, None)
            del sys.modules[name]


def _supply_old_classes() -> None:
    """Let the old modules that are loaded answer for the classes that have left them."""
    for name in _OLD_MODULES & sys.modules.keys():
        vars(sys.modules[name]).setdefault("__getattr__", functools.partial(_old_class, name))


def prepare_for_old_pickles() -> None:
    """Make the names in them importable."""
    sys.meta_path.append(_OldModules())
    _supply_old_classes()
    # A match of 0.3.0 can hold the user's zoned dates, and its pickle calls nothing else of ours.
    Expected.__new__ = staticmethod(lambda kind, *_, **__: storage.unfilled(kind))  # type: ignore[method-assign, assignment]


def upgraded(state: dict[str, Any], parameters: Iterable[str]) -> dict[str, Any]:
    """Return an estimator's state in today's format, given the parameters that its class has."""
    added = _ADDED
    if state.keys().isdisjoint({"format", "written_by", "checksum"}):
        attributes = {k: x for k, x in state.items() if k not in ("_state", "_sklearn_version")}
        fit = state.get("_state")
        if fit is not None and ("_sklearn_version" in state or _lacks_model(fit)):
            fit, added = _fit_010(fit), _ADDED | {"extrapolate": "flat"}
        else:
            fit = _from_020(fit)
    elif state.get("format") == 1:
        with storage.naming_damage():
            attributes, fit = dict(state["attributes"]), state["fit"]
            if _checksum_of_arrays(fit, 0) != state["checksum"]:
                raise ValueError("its arrays do not match their checksum")
    elif state.get("format") == 2:
        with storage.naming_damage():
            storage.require_intact(state)
        attributes, fit = state["attributes"], state["fit"]
    else:
        return state
    if fit is not None:
        # So that the parameters describe the fit that is stored.
        attributes = {key: x for key, x in added.items() if key in parameters} | attributes
    return storage.write(attributes, _completed(fit))


def _checksum_of_arrays(value: Any, crc: int) -> int:
    """Continue the CRC-32 of format 1."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return zlib.crc32(np.ascontiguousarray(value, value.dtype.newbyteorder("<")).data, crc)
    if type(value) in (dict, tuple, list):
        for part in value.values() if type(value) is dict else value:
            crc = _checksum_of_arrays(part, crc)
    return crc


def _completed(value: Any) -> Any:
    """Give the records in a value the entries of `_ADDED`. Each reads only those that it has."""
    if type(value) in (tuple, list):
        return type(value)(map(_completed, value))
    if type(value) is not dict:
        return value
    added = _ADDED if value.get(TAG) in storage.RECORD_NAMES else {}
    return added | {key: _completed(x) for key, x in value.items()}


def _lacks_model(fit: Any) -> bool:
    return "model" not in vars(vars(fit).get("fit", fit))


def _from_020(old: Any) -> Any:
    if type(old) in (tuple, list):
        return type(old)(map(_from_020, old))
    if isinstance(old, Caution) or not type(old).__module__.startswith("weightedkm."):
        return old
    tag, fields = _RECORDS_020[type(old).__name__], vars(old)
    found = record(tag)
    for key, _ in storage.entries(tag):
        name = key if key in fields and key != "curve" else _FIELDS_020.get(key)
        if name in fields:
            found[key] = _model_020(fields[name]) if key == "model" else _from_020(fields[name])
    return found


def _model_020(model: Any) -> dict[str, Any]:
    if type(model).__name__ == "SurfaceModel":
        return {"kind": "surface", "values": _surface_020(model)}
    if type(model).__name__ == "AdjustedModel":
        return {"kind": "adjusted", "values": _adjusted_020(model)}
    return _cohort_model(model.prevalence, "borrow" if model.borrows else "flat")


def _cohort_model(prevalence: Any, extrapolate: str, *, is_010: bool = False) -> dict[str, Any]:
    values = {"prevalence": prevalence.kind, "weights": prevalence.weights, "strata": None}
    values |= {"extrapolate": extrapolate, "min_at_risk": 1, "uncut_until": 0.0}
    return {"kind": "cohorts", "values": values | {"default_tau_is_limit": is_010}}


def _surface_020(model: Any) -> dict[str, Any]:
    """Return what `SurfaceModel.stored` would, from the attributes of 0.2.0's `SurfaceModel`."""
    surfaces = []
    for average in model.averages:
        # The fit cached `splines` on the axis, so every pickle holds them. They are SciPy's.
        surface = average.surface
        hazards, splines = surface.hazards, surface.axis.splines.functions
        # SciPy 1.17 keeps these with an underscore, and neither it nor an earlier one reads both.
        held = {name.lstrip("_"): x for name, x in vars(splines).items()}
        knots, basis = (held[x] if x in held else getattr(splines, x) for x in "tc")
        surfaces.append(
            {
                "step_of_event_time": surface.table.steps.step,
                "index_knots": knots,
                "index_basis_in_b_splines": basis,
                "time_basis_by_step": hazards.in_time,
                "baseline_log_hazard": hazards.levels,
                "spline_coefficients": hazards.coefficients,
                "baseline_information": hazards.level_information,
                "baseline_fall_per_coefficient": hazards.level_shifts,
                "coefficient_covariance": hazards.covariance,
                "penalty_diagonal": hazards.penalty,
            }
        )
    stored = {"surfaces": surfaces, "prevalence": "pooled" if model.pooled else "observed"}
    population = model.averages[0].population
    if population.squares is not None:
        return stored
    fixed = {"index_values": population.values, "shares": population.shares}
    return {**stored, "fixed_population": fixed}


def _adjusted_020(model: Any) -> dict[str, Any]:
    """Return what `AdjustedModel.from_stored` takes. Only the old model's fields are read."""
    moments, overlap, reach = model.moments, model.overlap, model.reach
    subjects, n = overlap.subjects, len(overlap.propensity)
    propensities = np.column_stack([1 - overlap.propensity, overlap.propensity])

    # That version had one factor and one dof for all the variance, from the effective clusters.
    units = np.arange(n) if subjects.cluster is None else subjects.cluster
    weights = 1 / np.maximum(propensities[np.arange(n), subjects.group], 1 / overlap.max_weight)
    totals = np.array([np.bincount(units, weights * (subjects.group == k)) for k in (0, 1)])
    sizes, n_units = totals.sum(axis=1) ** 2 / (totals**2).sum(axis=1), units.max() + 1.0
    dof = 1 / np.sum((sizes[::-1] / sizes.sum()) ** 2 / np.maximum(sizes - 1, 1))

    warnings = [[x.category.__name__, x.message] for x in model.model_cautions]
    if overlap.max_weight == n and (count := int(np.sum(moments.weights > n * (1 + 1e-10)))):
        warnings.append(["OverlapWarning", _TOO_LITTLE_CHANCE.format(n=n, count=count)])
    return {
        "durations": subjects.time,
        "statuses": subjects.event.astype(np.int8),
        "groups": subjects.group,
        "clusters": subjects.cluster,
        "covariates": subjects.covariates.given,
        "propensities": propensities,
        "exposed_group": int(overlap.focus),
        "target_group": None,
        "target_is_overlap": False,
        "max_weight": float(overlap.max_weight),
        "tau": float(model.tau),
        "event_times": [grid.times for grid in moments.grids],
        "grid_positions": [grid.positions for grid in moments.grids],
        "curve_values": moments.values,
        "curve_covariance": moments.covariance,
        # Not recorded then, so such a fit never warns that one subject moves a curve.
        "largest_residuals": np.zeros(len(moments.values)),
        "influence_on_differences_from_last_group": moments.influence[:, None],
        "largest_weights_to_tau": moments.weights,
        "largest_weights_to_end": moments.final_weights,
        "follow_up_times": reach.times,
        "share_lost": reach.share,
        "share_lost_and_event_free": reach.modelled,
        "welch_shared_factor": float(n_units / (n_units - 1)),
        "welch_shared_dof": float(min(dof, n_units - 1)),
        "welch_group_factors": None,
        "welch_group_dof": None,
        "facts": [list(fact) for fact in model.model_facts],
        "warnings": warnings,
    }


def _fit_010(old: Any) -> dict[str, Any]:
    """Convert a fit of 0.1.0, whose curves were held flat past the limit of follow-up."""
    is_fitter = type(old).__name__ == "CurveTables"
    old = old.fit if is_fitter else old
    shared = {
        "sample": _sample_010(old.sample),
        "model": _cohort_model(old.prevalence, "flat", is_010=True),
    }
    if is_fitter:
        kept = {
            "group": old.group,
            "alpha": old.alpha,
            "label": old.label,
            "timeline": old.given_timeline,
        }
        curve = record("curve", **shared, **kept, cautions=old.cautions, accepted=False)
        return record("fitter", curve=curve, event_value=None)

    options = _from_020(old.options) | {"extrapolate": old.options.extrapolate and "flat"}
    result, cautions = old.comparison, old.comparison.cautions
    reason = "as given" if old.options.tau is not None else "the limit of follow-up"
    if type(old).__name__ == "KSampleFit":
        horizon = record(
            "horizon",
            tau=old.tau,
            reason=reason,
            extrapolated=result.horizon.extrapolated,
            cautions=(),
        )
        first, second = np.array(list(result.pairs), dtype=np.intp).T
        values, errors, dof = np.array(
            [[x.value, x.standard_error, x.freedom] for x in result.pairs.values()]
        ).T
        pairs = record(
            "pairs", first=first, second=second, values=values, standard_errors=errors, dof=dof
        )
        test = record(
            "global test", statistic=result.statistic, dof=result.freedom, p_value=result.p_value
        )
        found = record(
            "result for k groups", horizon=horizon, test=test, pairs=pairs, cautions=cautions
        )
        return record("test of k groups", **shared, options=options, tau=old.tau, comparison=found)

    table = storage.read(storage.write({}, _completed(shared["sample"])))[1].table
    curves = CohortModel.from_stored(table, shared["model"]["values"]).observed
    candidates = tuple(
        record("difference", tau=x.tau, means=_means_010(curves, x), estimate=_from_020(x.estimate))
        for x in result.candidates
    )
    longest = result.candidates[-1].tau
    found = record(
        "result for two groups",
        candidates=candidates,
        critical_values=tuple(
            one_sided(x, old.options.alternative) for x in result.critical_values
        ),
        choice=result.choice,
        p_value=result.p_value,
        horizon=record(
            "horizon", tau=longest, reason=reason, extrapolated=result.extrapolated, cautions=()
        ),
        cautions=cautions,
    )
    return record("test of two groups", **shared, options=options, tau=old.tau, comparison=found)


def _sample_010(sample: Any) -> dict[str, Any]:
    table, source = vars(sample.table), vars(sample.provenance)
    columns = {
        "events": "events",
        "censored": "censored",
        "entered": "entered",
        "events:squares": "event_squares",
        "censored:squares": "censored_squares",
        "events:heads": "event_subjects",
        "censored:heads": "censored_subjects",
    }
    sums = {name: table[old] for name, old in columns.items() if table[old] is not None}
    kept = {
        x: table[x] for x in ("group_labels", "cohort_labels", "group", "cohort", "offsets", "time")
    }
    counts = record("counts", **kept, sums=sums, records=None, cohort_names=source["cohort_names"])
    unit = record("time unit", name="days" if source["in_days"] else None, single=None)
    kept = {key: x for key, x in source.items() if key != "in_days"}
    provenance = record("provenance", **kept, unit=unit, causes=(), facts=())
    return record("sample", table=counts, provenance=provenance)


def _means_010(curves: WeightedCurves, old: Any) -> dict[str, Any]:
    """Give the groups' areas the variances of 0.1.0, whose Welch correction was by group."""
    table, variances, shared = curves.table, old.variances, []
    factors, dof = welch_correction(table.effective_sizes)
    if curves.prevalence.kind == "pooled":
        # Each group's subjects also add to the covariance of the two areas, through the weights.
        by_cell, weights = curves.by_cell(Estimand(old.tau)), curves.prevalence.weights
        variances = table.sum_by_group(weights**2 * by_cell.variances)
        b = pooled_influence(table, curves.prevalence, by_cell.values)
        for group, squares in enumerate(table.cell_squares.reshape(2, -1)):
            cross = (weights * by_cell.size_covariances * (table.group == group)).reshape(b.shape)
            covariance = add_prevalence_terms(np.zeros((2, 2)), cross, b, squares)
            shared.append(
                record(
                    "shared variance", covariance=covariance, factor=factors[group], dof=dof[group]
                )
            )
    return record(
        "estimates by group",
        values=old.means,
        independent=variances,
        factors=factors,
        dof=dof,
        shared=tuple(shared),
    )
