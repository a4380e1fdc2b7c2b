"""The numerical core: count table, cell curves, weighted curves and areas."""
