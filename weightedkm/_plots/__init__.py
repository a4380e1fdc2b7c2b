"""Plots. Each takes and returns an Axes, and draws in the style that is in force."""
