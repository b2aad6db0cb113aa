"""How results reach the caller: as named columns, or lazily for Dask."""
