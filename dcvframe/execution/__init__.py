"""Where work runs and is kept: workers, Dask, the cache and the C compiler."""
