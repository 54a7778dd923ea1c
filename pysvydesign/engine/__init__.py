"""Data that live on DuckDB, polars, Dask or Spark. The engine reduces rows to totals; the rest is done in memory."""
