"""Intervals for new patients, whose visits are not independent, and for each patient's total."""

import warnings

import numpy as np
import pandas as pd

from mapie_uacqr import MapieQuantileRegressor, UACQRWarning


def visits(n_patients: int, seed: int) -> pd.DataFrame:
    """Return six visits per patient, with a random patient effect on the cost."""
    rng = np.random.default_rng(seed)
    patients = pd.DataFrame(
        {
            "patient": np.arange(n_patients),
            "age": rng.uniform(20, 90, n_patients),
            "weight": rng.normal(75, 12, n_patients),
            "level": rng.normal(0, 15, n_patients),
        }
    )
    table = patients.loc[patients.index.repeat(6)].reset_index(drop=True)
    return table.assign(cost=50 + table["age"] + table["level"] + rng.normal(0, 5, len(table)))


known, new, features = visits(400, seed=0), visits(500, seed=1), ["age", "weight"]
model = MapieQuantileRegressor(method="uacqr-p", random_state=0)


def coverage() -> float:
    _, y_pis = model.predict(new[features])
    return new["cost"].between(y_pis[:, 0, 0], y_pis[:, 1, 0]).mean()


with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always", UACQRWarning)
    model.fit(known[features], known["cost"])
print(f"Without clusters, 90% intervals cover {coverage():.0%} of new patients' visits.")
print(f"You are warned: {caught[0].message}\n")

model.fit(known[features], known["cost"], clusters=known["patient"])
print(f"With clusters, they cover {coverage():.0%}.\n")

totals = model.predict_totals(new[features], clusters=new["patient"])
truth = new.groupby("patient")["cost"].sum()
print(totals.assign(truth=truth).head().round())
print(
    f"{truth.between(totals['lower_0.9'], totals['upper_0.9']).mean():.0%} of totals are covered."
)
