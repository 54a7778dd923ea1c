"""Seeded scripts that rerun the source papers' studies, and print Markdown."""
