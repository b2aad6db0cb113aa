"""The loss by which estimates of a quantile are judged."""

from mapie_uacqr.utils.aliases import Floats


def pinball(errors: Floats, quantile: Floats | float) -> Floats:
    """Return the loss of each target minus its estimate. scikit-learn offers only their mean."""
    return errors * (quantile - (errors < 0))
