"""Load the paper's six tables and its image set "cbc", and split them as the paper does."""

import hashlib
import lzma
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from .images import DOWNLOADS, cached_features

SOURCE = (
    "https://raw.githubusercontent.com/msesia/cqr-comparison/"
    "0a3fa763e6b35e01290f10c53797367112731a75/datasets/"
)

Frame = tuple[pd.DataFrame, pd.Series]


def _bike(path: Path) -> Frame:
    table = pd.read_csv(path, parse_dates=["datetime"])
    when = table.pop("datetime").dt
    table = pd.get_dummies(table, columns=["season", "weather"])
    table = table.assign(hour=when.hour, weekday=when.dayofweek, month=when.month, year=when.year)
    return table.drop(columns=["count", "casual", "registered"]), table["count"]


def _bio(path: Path) -> Frame:
    table = pd.read_csv(path)
    return table.drop(columns="RMSD"), table["RMSD"]


def _community(path: Path) -> Frame:
    table = pd.read_csv(path, header=None, na_values="?").iloc[:, 5:]
    table = table.loc[:, table.isna().sum() <= 1]
    table = table.fillna(table.mean())
    return table.iloc[:, :-1], table.iloc[:, -1]


def _concrete(path: Path) -> Frame:
    table = pd.read_csv(path)
    return table.iloc[:, :-1], table.iloc[:, -1]


def _homes(path: Path) -> Frame:
    table = pd.read_csv(path)
    return table.drop(columns=["id", "date", "price"]), table["price"]


def _star(path: Path) -> Frame:
    table = pd.read_csv(path).dropna()
    scores = [name for name in table if name.startswith(("read", "math"))]
    X = table.drop(columns=[*scores, "lunchk"])
    for name in X.select_dtypes(exclude="number"):
        X[name] = X[name].astype("category").cat.codes
    return X, table[scores].sum(axis=1)


class Dataset(NamedTuple):
    """One of the paper's tables: its file, its reader, and the expected shape of X."""

    file: str
    read: Callable[[Path], Frame]
    shape: tuple[int, int]
    #: The fraction of the rows that one run draws.
    fraction: float
    sha256: str


DATASETS = {
    "bike": Dataset(
        "bike_train.csv",
        _bike,
        (10886, 18),
        1,
        "0cf70c35eeb6405a40cc9e124854e2da901fa88fe7374a75d141e7401bf4c857",
    ),
    "bio": Dataset(
        "CASP.csv",
        _bio,
        (45730, 9),
        1 / 4,
        "4277cfcb4e91a181746cbc654f001b57951c9e6a80f4f795fdb5c807e0848f40",
    ),
    "community": Dataset(
        "communities.data",
        _community,
        (1994, 100),
        1,
        "09e0b5c07eae24c1efab19b2edee05e160e7f5743b6f31e31eec3d73624da2ea",
    ),
    "concrete": Dataset(
        "Concrete_Data.csv",
        _concrete,
        (1030, 8),
        1,
        "ebfbd624c890ac455a837c294addf9ef55baa14a512e4a84ec74fb8be5b4a6e0",
    ),
    "homes": Dataset(
        "kc_house_data.csv",
        _homes,
        (21613, 18),
        1 / 2,
        "d0875baa0251b21d4bdc9d2ae940a4fe0bb6009824f23dd0e2a5b2bf04557b7e",
    ),
    "star": Dataset(
        "STAR.csv",
        _star,
        (2161, 39),
        1,
        "0c5dbe6e9a6d9875da4a88d588eca36068eccb77343b327d0c69cf2d8adb44eb",
    ),
}


def fetch(url: str, sha256: str, data_dir: Path | None, file: str | None = None) -> Path:
    """Return the path of a data file, after verifying its checksum.

    The file is read from `data_dir`, where it may be compressed as `.xz`. If `data_dir` is None,
    the file is downloaded on first use.
    """
    path = (data_dir or DOWNLOADS) / (file or url.rpartition("/")[2])
    must_download = data_dir is None and not path.exists()
    if must_download:
        with urllib.request.urlopen(url, timeout=60) as response:
            content = response.read()
    elif (compressed := path.with_name(f"{path.name}.xz")).exists():
        path, content = compressed, lzma.decompress(compressed.read_bytes())
    else:
        content = path.read_bytes()
    if hashlib.sha256(content).hexdigest() != sha256:
        raise ValueError(f"{url if must_download else path} does not have the expected checksum.")
    if must_download:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    return path


def load(name: str, data_dir: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """Return X and y of a data set in `data_dir`. If that is None, download it on first use."""
    if name == "cbc":
        features = cached_features(data_dir)
        return features["X"].astype(float), features["y"]
    dataset = DATASETS[name]
    X, y = dataset.read(fetch(SOURCE + dataset.file, dataset.sha256, data_dir))
    if X.shape != dataset.shape:
        raise ValueError(f"{name} was read with shape {X.shape}, not {dataset.shape}.")
    return X.to_numpy(dtype=float), y.to_numpy(dtype=float)


def draw(
    name: str, data_dir: Path | None, seed: int, log_target: bool = False
) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, ...]]:
    """Return X, the transformed y, and the positions of the training, calibration and test rows.

    The target is divided by its mean absolute value in the training rows, or with `log_target`
    replaced by log(1 + y).
    """
    X, y = load(name, data_dir)
    n_rows = int(len(y) * DATASETS[name].fraction) if name in DATASETS else len(y)
    rows = np.random.default_rng(seed).permutation(len(y))[:n_rows]
    split = tuple(rows[part] for part in paper_split(n_rows))
    return X, np.log1p(y) if log_target else y / np.abs(y[split[0]]).mean(), split


def subsample(
    name: str, data_dir: Path | None, seed: int, n_rows: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return X and y of at most `n_rows` rows of a data set, in random order."""
    X, y = load(name, data_dir)
    rows = np.random.default_rng(seed).permutation(len(y))[:n_rows]
    return X[rows], y[rows]


def paper_split(n_rows: int) -> list[np.ndarray]:
    """Return row positions for training, calibration and test: consecutive parts of 40/40/20%."""
    return np.split(np.arange(n_rows), [int(0.4 * n_rows), int(0.8 * n_rows)])
