"""Eighty tables of R packages, from Vincent Arel-Bundock's Rdatasets, selected mechanically.

The tables have 600 to 60,000 rows and 5 to 60 columns, and were taken in the order of a hash of
their names. The same hash picked each target among the numeric columns with over 20 values. A name
is `package/table`, and the credit belongs to that package and its sources.

The defaults were tuned on the tables of `many_tables.csv`. The eighty of `fresh_tables.csv` were
selected in the same way, and are for reporting only: tune nothing on them.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from .datasets import fetch
from .field_tables import RDATASETS

_TUNED, _FRESH = (
    pd.read_csv(Path(__file__).with_name(f"{kind}_tables.csv"), index_col="name")
    for kind in ("many", "fresh")
)
TABLES = pd.concat([_TUNED, _FRESH])
#: The tables' names as in file names and on the command line: `package--table`.
NAMES, FRESH_NAMES = ([name.replace("/", "--") for name in each.index] for each in (_TUNED, _FRESH))
MAX_ROWS = 3000
Rows = tuple[pd.DataFrame, np.ndarray]


def load(name: str, data_dir: Path | None, seed: int) -> Rows:
    """Draw at most `MAX_ROWS` rows in random order. The index is their position in the file.

    Text columns become categories, which LightGBM accepts.
    """
    source = TABLES.loc[name.replace("--", "/")]
    path = fetch(f"{RDATASETS}{source.name}.csv", source["sha256"], data_dir, f"{name}.csv")
    table = pd.read_csv(path, low_memory=False)
    table = table[table[source["target"]].notna()]
    table = table.sample(min(len(table), MAX_ROWS), random_state=seed)
    y, features = table[source["target"]].to_numpy(dtype=float), {}
    if np.abs(y).max() > 1e10:
        y = y / 1e6  # MAPIE's check of its own rounding fails on larger targets.
    for column in table.columns.drop(["rownames", source["target"]], errors="ignore"):
        values = table[column]
        if values.dtype.kind in "iuf":
            features[f"x{len(features)}"] = values.astype(float).where(np.isfinite(values))
        else:
            features[f"x{len(features)}"] = values.astype("category")
    return pd.DataFrame(features), y


def cut(X: pd.DataFrame, y: np.ndarray) -> list[Rows]:
    """Split shuffled rows 35/35/30 into training, calibration and test rows."""
    parts = np.split(np.arange(len(y)), [int(0.35 * len(y)), int(0.7 * len(y))])
    return [(X.iloc[rows], y[rows]) for rows in parts]


def split(name: str, data_dir: Path | None, seed: int) -> list[Rows]:
    """Return the training, calibration and test rows of one shuffled split of a table."""
    return cut(*load(name, data_dir, seed))
