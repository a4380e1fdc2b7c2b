"""Checked data, counted and labelled, as a model is fitted to them."""
