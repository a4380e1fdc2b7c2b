"""Fitted results: the numbers of one fit, with their labels, as the estimators hold them."""
