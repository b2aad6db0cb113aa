"""Eight public tables with counts, zero-inflated or bounded targets, and clusters.

Their sources are credited in docs/results.md.
"""

import warnings
import zipfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from .datasets import fetch, paper_split

GITHUB = "https://raw.githubusercontent.com/"
RDATASETS = f"{GITHUB}vincentarelbundock/Rdatasets/1dcc2bf5f955cc1224a3e1307256e1fe86b68dae/csv/"
MAX_ROWS = 8000


@dataclass(frozen=True, kw_only=True)
class Source:
    """Where to download a table, and the roles of its columns."""

    url: str
    sha256: str
    target: str
    #: The columns to drop: row numbers, and columns that leak the target.
    dropped: tuple[str, ...]
    #: The column of cluster IDs, or None if the table has no clusters.
    cluster: str | None = None
    #: Whether the cluster ID is also kept as a feature.
    cluster_is_feature: bool = False
    #: The highest possible value of the target. The lowest is zero in every table.
    highest: float = np.inf


SOURCES = {
    "visits": Source(
        url=f"{RDATASETS}COUNT/rwm5yr.csv",
        sha256="d9f8b54a760b88c26296de82447db15698efe6672ccaeb8416cd5c36941254e2",
        target="docvis",
        dropped=("rownames", "hospvis"),
        cluster="id",
    ),
    "claims": Source(
        url=f"{GITHUB}dutangc/CASdatasets/dbac69aca3dc8dc872a744e20b94c60c06cbd440/data/"
        "beMTPL97.rda",
        sha256="955a821a7a693bf18076c425e4d5a5a99889f3c89e1fbd99eca6239c11e963a6",
        target="amount",
        dropped=("id", "claim", "nclaims", "average"),
    ),
    "exams": Source(
        url=f"{RDATASETS}mlmRev/Chem97.csv",
        sha256="3a8379992f43dab30bbb1631f63a7fc406f7356d4cb2f35c73c850704b484dcc",
        target="score",
        dropped=("rownames", "student", "gcsecnt"),
        cluster="school",
        highest=10,
    ),
    "tobacco": Source(
        url=f"{RDATASETS}Ecdat/Tobacco.csv",
        sha256="01cb334cb638b681ac797920d45efbd30b3f99ed16d858a4e63674ca46cee975",
        target="stobacco",
        dropped=("rownames",),
        highest=1,
    ),
    "spending": Source(
        url=f"{RDATASETS}AER/CreditCard.csv",
        sha256="3eb5396fd275b2383536a3f1de39b22b9047a93d5c8cb0557bb1b90b1b13e0a9",
        target="expenditure",
        dropped=("rownames", "card", "share"),
    ),
    "beer": Source(
        url=f"{GITHUB}sktime/pytorch-forecasting/062aeb47b75d589dcce621c04572181e3584a301/"
        "examples/data/stallion.parquet",
        sha256="22397fe65d91eb4ac8ae05d307f64244a36649f58d6f3232da98ec1f13e3d0ba",
        target="volume",
        dropped=("timeseries", "date"),
        cluster="agency",
        cluster_is_feature=True,
    ),
    "salaries": Source(
        url=f"{GITHUB}skrub-data/skrub-data-files/c2d705ca6983cbcd99f20478aad120137107390b/"
        "employee_salaries.zip",
        sha256="4b4919f38d921014cb1fd24ad302f44bccc55d1eeeeb8482902b09d9b43576cb",
        target="current_annual_salary",
        dropped=("date_first_hired",),
    ),
    "wages": Source(
        url=f"{RDATASETS}AER/PSID7682.csv",
        sha256="70c780eb792c7d0aea277d3c8447cdb68c4afb75d258fc45c456a837008af366",
        target="wage",
        dropped=("rownames",),
        cluster="id",
    ),
}


class Rows(NamedTuple):
    """The features, targets and cluster IDs of some rows."""

    X: pd.DataFrame
    y: np.ndarray
    clusters: np.ndarray

    def take(self, rows: np.ndarray) -> "Rows":
        """Select rows by position."""
        return Rows(self.X.iloc[rows].reset_index(drop=True), self.y[rows], self.clusters[rows])


def _read(path: Path) -> pd.DataFrame:
    if path.suffix == ".rda":
        import rdata

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The file does not name its encoding.
            return rdata.read_rda(path)[path.stem].rename(columns=str)
    if path.suffix == ".zip":
        return pd.read_csv(zipfile.Path(path, f"{path.stem}/{path.stem}.csv").open("rb"))
    if path.suffix == ".parquet":
        months = pd.read_parquet(path)
        return months.assign(month=months["date"].dt.month, year=months["date"].dt.year)
    return pd.read_csv(path)


@cache
def load(name: str, data_dir: Path | None) -> Rows:
    """Read a table, with text columns as categories, which LightGBM accepts."""
    source = SOURCES[name]
    X = _read(fetch(source.url, source.sha256, data_dir)).drop(columns=list(source.dropped))
    y, clusters = X.pop(source.target).to_numpy(dtype=float), np.arange(len(X))
    if source.cluster is not None:
        clusters, _ = pd.factorize(X[source.cluster])
        if not source.cluster_is_feature:
            del X[source.cluster]
    numeric = X.select_dtypes(["number", "bool"]).columns
    return Rows(X.astype({c: float if c in numeric else "category" for c in X}), y, clusters)


def split_rows(table: Rows, seed: int, max_rows: int = MAX_ROWS) -> list[Rows]:
    """Draw at most `max_rows` rows, and split them 40/40/20 into training, calibration and test."""
    rows = np.random.default_rng(seed).permutation(len(table.y))[:max_rows]
    return [table.take(rows[part]) for part in paper_split(len(rows))]


def split_clusters(table: Rows, seed: int, max_rows: int = MAX_ROWS) -> list[Rows]:
    """Draw at most `max_rows` rows, and split them about 40/40/20, keeping clusters together."""
    rng = np.random.default_rng(seed)
    rows = rng.permutation(len(table.y))[:max_rows]
    cluster_ranks = rng.permutation(table.clusters.max() + 1)[table.clusters[rows]]
    parts = np.digitize(cluster_ranks, np.quantile(cluster_ranks, [0.4, 0.8], method="lower"))
    return [table.take(np.sort(rows[parts == part])) for part in range(3)]
