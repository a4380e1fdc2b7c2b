"""Tests, intervals and bands, computed from the cell curves."""
