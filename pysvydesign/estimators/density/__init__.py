"""Density estimators, and the choice of their bandwidths and bins."""
