"""The entry points that pickles name. This is the one file that cannot move."""

from mapie_uacqr.storage.format import blank as _blank
from mapie_uacqr.storage.format import stored_class as _class

__all__ = ["_blank", "_class"]
