"""Prevalence-weighted Kaplan-Meier curves, and tests of the area between them."""

from weightedkm import exceptions, simulation
from weightedkm._estimators.adjusted import AdjustedKSampleTest, AdjustedThetaTest
from weightedkm._estimators.cohort_transformer import CohortTransformer
from weightedkm._estimators.functions import compare_tests, plot_ranking, screen, theta_test
from weightedkm._estimators.incidence_fitter import WeightedAalenJohansenFitter
from weightedkm._estimators.kaplan_meier_fitter import WeightedKaplanMeierFitter
from weightedkm._estimators.net_fitter import NetSurvivalFitter
from weightedkm._estimators.subgroups import compare_subgroups, plot_subgroups
from weightedkm._estimators.surface_fitter import SurvivalSurfaceFitter
from weightedkm._estimators.theta import ThetaKSampleTest, ThetaTwoSampleTest
from weightedkm._input.cohort_dates import cohorts_from_dates
from weightedkm._input.life_tables import LifeTable
from weightedkm._input.standards import icss
from weightedkm._results.curve_fit import RestrictedMean
from weightedkm._step_function import StepFunction
from weightedkm._version import __version__ as __version__
from weightedkm.reporting import Report, report

__all__ = [
    "AdjustedKSampleTest",
    "AdjustedThetaTest",
    "CohortTransformer",
    "LifeTable",
    "NetSurvivalFitter",
    "Report",
    "RestrictedMean",
    "StepFunction",
    "SurvivalSurfaceFitter",
    "ThetaKSampleTest",
    "ThetaTwoSampleTest",
    "WeightedAalenJohansenFitter",
    "WeightedKaplanMeierFitter",
    "cohorts_from_dates",
    "compare_subgroups",
    "compare_tests",
    "exceptions",
    "icss",
    "plot_ranking",
    "plot_subgroups",
    "report",
    "screen",
    "simulation",
    "theta_test",
]
