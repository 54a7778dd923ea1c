"""Quantile rules and their intervals."""
