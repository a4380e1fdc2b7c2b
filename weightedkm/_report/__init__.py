"""Summaries and reports: their numbers, their words and their renderings."""
