"""Convert predictions to data frames with named columns, or to lazy Dask collections."""
