"""The mathematics, a module to a family. Arrays only."""
