"""The mean or a quantile of one variable along another."""
