"""Reads the files that agencies publish."""
