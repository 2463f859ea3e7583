"""The functions that run as Dask tasks."""
