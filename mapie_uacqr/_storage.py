"""The two functions that pickles refer to by import path. Moving this file would break them."""

from mapie_uacqr.storage.format import blank as _blank
from mapie_uacqr.storage.format import stored_class as _class

__all__ = ["_blank", "_class"]
