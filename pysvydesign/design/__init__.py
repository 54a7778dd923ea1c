"""The design object: its checks, its population, its replicates and its calibration."""
