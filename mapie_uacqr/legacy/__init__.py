"""Load pickles of earlier formats. Nothing else in the package knows them."""
