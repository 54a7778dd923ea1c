"""Estimators of a distribution function."""
