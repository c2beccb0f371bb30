"""What users hand over: tables, labels, times, weights and Dask collections."""
