"""Turns any statistic into a covariance, an interval or a band. Arrays only; knows no estimator."""
