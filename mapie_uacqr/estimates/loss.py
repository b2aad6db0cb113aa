"""The pinball loss, by which quantile estimates are evaluated."""

from mapie_uacqr.utils.aliases import Floats


def pinball_loss(errors: Floats, quantile: Floats | float) -> Floats:
    """Return the pinball loss e * (quantile - 1{e < 0}) of each error e = y - estimate.

    scikit-learn offers only the mean of these losses.
    """
    return errors * (quantile - (errors < 0))
