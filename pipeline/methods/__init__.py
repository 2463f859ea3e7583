"""One folder for each planning method. Its `__init__` holds its record; see `bixel.pipeline.job.method`."""
