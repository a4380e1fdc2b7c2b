"""The public estimators and functions: thin fronts on the fitted results."""
