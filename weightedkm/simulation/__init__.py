"""Simulate populations made of cohorts, and plan a study's power and size."""

from weightedkm.simulation._planning import Power, SampleSize, power, sample_size
from weightedkm.simulation._populations import (
    Cohort,
    Population,
    admixture,
    progressive_censoring,
    simulate,
)

__all__ = [
    "Cohort",
    "Population",
    "Power",
    "SampleSize",
    "admixture",
    "power",
    "progressive_censoring",
    "sample_size",
    "simulate",
]
