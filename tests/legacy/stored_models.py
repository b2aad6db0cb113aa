"""Store one model of every kind, or check the stored ones.

python stored_models.py store FOLDER    # with an earlier release on the path
python stored_models.py check FOLDER    # with the current code
"""

import gc
import pickle
import sys
import warnings
from contextlib import suppress
from copy import deepcopy
from importlib.util import find_spec
from pathlib import Path

import joblib
import mapie.regression
import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMRegressor
from quantile_forest import RandomForestQuantileRegressor
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import BayesianRidge, Ridge
from sklearn.model_selection import ShuffleSplit
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

METHODS = ["quantile", "cqr", "cqr-r", "cqr-m", "dcp", "uacqr-s", "uacqr-p"]
RNG = np.random.default_rng(0)
X = RNG.normal(size=(260, 3))
Y = 2 * X[:, 0] + RNG.normal(size=260)
STEPS = Y[:, None] + np.random.default_rng(2).normal(size=(260, 3)).cumsum(axis=1)
GROUPS = X[:, 1] > 0
RATIOS = np.exp(0.3 * X[:, 2])
TABLE = pd.DataFrame(
    {
        "number": np.where(X[:, 2] > 1, np.nan, X[:, 0]),
        "label": RNG.choice(["a", "A", "7", None], 260),
        "code": pd.Categorical(RNG.choice([1, "x", 2.5], 260)),
        "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(X[:, 1] * 99, "D"),
        "wait": pd.to_timedelta(RNG.integers(4, size=260), "D"),
        "text": [f"case {i} is {'loud' if x > 0 else 'quiet'}" for i, x in enumerate(X[:, 0])],
    }
)
#: Mathematical, floating-point and format constants, which `perturb_constants` leaves alone because
#: they are not tuning parameters.
FIXED_CONSTANTS = {
    *("STD_PER_MEAN_ABS", "_GOLDEN", "_INVERSE_GOLDEN_RATIO", "_NODES", "_NODE_WEIGHTS", "_DAY"),
    *("_INTERVAL_Z", "_MAPIE_EPSILON", "_EPSILON", "_TINY", "_PAST_INFINITY", "_ROUNDING_MARGIN"),
    *("_HALF_GAPS_PER_GAP", "_STEPS_PER_RANK", "_CLUSTER_WEIGHT", "LEAF_MASS", "MASS_BITS"),
    *("_MASS_MASK", "FORMAT_VERSION"),
}
TRAIN, CALIB, TEST = slice(120), slice(120, 240), slice(240, None)


def split_models(mu):
    """Yield (name, model, X) for the split-conformal models that every release can store.

    `mu` is the package `mapie_uacqr` of that release, here and in the generators below.
    """
    forest = RandomForestRegressor(8, min_samples_leaf=5, random_state=0)
    booster = LGBMRegressor(objective="quantile", n_estimators=3, n_jobs=1, verbose=-1)
    linear = mu.ParametricLinearEnsemble(n_members=9)
    trained = mu.BootstrapEnsemble(booster, n_members=2, random_state=0).fit(X[TRAIN], Y[TRAIN])
    estimators = {
        "quantile forest": RandomForestQuantileRegressor(5, max_samples_leaf=None),
        "booster": booster,
        "linear": linear,
        "pipeline": make_pipeline(StandardScaler(), linear),
        "residual": mu.ResidualEnsemble([Ridge(), forest], n_folds=2, n_estimators=9),
        "prefit lists": trained.estimators_,
        "prefit forest": mu.QuantileForestEnsemble.from_fitted(
            forest.fit(X[TRAIN], Y[TRAIN]), X[TRAIN], Y[TRAIN]
        ),
    }
    if find_spec("skorch"):
        from skorch import NeuralNet

        net = NeuralNet(
            mu.QuantileMLP,
            mu.PinballLoss,
            module__n_features=3,
            max_epochs=3,
            verbose=0,
            callbacks=[mu.EpochSnapshots()],
        )
        yield "net", net.fit(np.float32(X[TRAIN]), np.float32(Y[TRAIN])), np.float32(X)
        estimators |= {"epochs": mu.EpochEnsemble(max_epochs=3), "prefit net": net}
    default = mu.ResidualEnsemble(n_folds=2, n_estimators=9)
    cases = [(name, estimator, "uacqr-p", X) for name, estimator in estimators.items()]
    cases += [(method, forest, method, X) for method in METHODS]
    cases += [
        ("three models", booster, "quantile", X),
        ("a score", forest, mu.UACQRSScore("iqr"), X),
        ("a score class", forest, mu.DCPScore, X),
        ("table", default, "uacqr-s", TABLE),
    ]
    for name, estimator, method, rows in cases:
        prefit = name.startswith("prefit")
        model = mu.ConformalizedQuantileRegressor(estimator, 0.9, prefit, method, True, None, 0)
        if not prefit:
            model.fit(rows[TRAIN], Y[TRAIN])
        yield name, model.conformalize(rows[CALIB], Y[CALIB]), rows

    older = mu.MapieQuantileRegressor(forest, "uacqr-p", alpha=[0.1, 0.4], random_state=0)
    older.fit(X[TRAIN], Y[TRAIN]).conformalize(X[CALIB], Y[CALIB], groups=GROUPS[CALIB])
    yield "groups and levels", older, X
    inner = mu.MapieQuantileRegressor(forest, "cqr", random_state=0)
    yield "in a pipeline", make_pipeline(StandardScaler(), inner).fit(X[TRAIN], Y[TRAIN]), X
    yield "view", inner.estimators_[0], X
    yield "ensemble", trained, X

    ensemble = estimators["prefit forest"]
    score = mu.UACQRPScore(ensemble=ensemble)
    if hasattr(mapie.regression, "SplitConformalRegressor"):
        theirs = mapie.regression.SplitConformalRegressor(ensemble, conformity_score=score)
        yield "inside MAPIE", theirs.conformalize(X[CALIB], Y[CALIB]), X
    else:
        theirs = mapie.regression.MapieRegressor(ensemble, cv="prefit", conformity_score=score)
        yield "inside MAPIE", theirs.fit(X[CALIB], Y[CALIB]), X


def cross_models(mu):
    """Yield (name, model, X) for the cross-conformal models that every release can store."""
    forest = RandomForestRegressor(12, min_samples_leaf=5)
    estimators = {
        "plus": (mu.ResidualEnsemble(n_folds=2, n_estimators=12), "uacqr-p", None),
        "minmax": (make_pipeline(StandardScaler(), forest), "cqr", Ridge()),
        "base": (forest, "quantile", None),
    }
    for mode, (estimator, score, central) in estimators.items():
        for cv in (2, "oob"):
            model = mu.CrossConformalizedQuantileRegressor(
                estimator, 0.9, score, mode, cv, random_state=0, central_estimator=central
            )
            yield f"{mode} {cv}", model.fit_conformalize(X[TRAIN], Y[TRAIN]), X


class Own:
    """A user-defined ensemble of three ridge regressions."""

    def fit(self, X, y):
        self.members = [Ridge().fit(X[start::3], y[start::3]) for start in range(3)]
        return self

    def predict(self, X):
        return self.members[0].predict(X)

    def predict_members(self, X, quantiles):
        points = np.column_stack([member.predict(X) for member in self.members])
        return points[:, None] + 4 * (np.array(quantiles)[:, None] - 0.5)

    def predict_quantiles(self, X, quantiles):
        return self.predict_members(X, quantiles).mean(axis=2)


class Shifted(Ridge):
    """A ridge regression whose `predict` takes a parameter."""

    def predict(self, X, shift=0):
        return super().predict(X) + shift


def models_of_format_2(mu):
    """Yield (name, model, X) for the features that were new in format 2."""

    def calibrated(estimator, prefit=False, params=None, groups=None, **settings):
        model = mu.ConformalizedQuantileRegressor(
            estimator, [0.9, 0.7], prefit, "uacqr-p", random_state=0, **settings
        )
        if not prefit:
            model.fit(X[TRAIN], Y[TRAIN])
        return model.conformalize(X[CALIB], Y[CALIB], params, groups=groups)

    forest = RandomForestRegressor(8, min_samples_leaf=5, random_state=0)
    warped = TransformedTargetRegressor(Ridge(), func=np.arcsinh, inverse_func=np.sinh)
    three = [
        LGBMRegressor(objective="quantile", alpha=q, n_estimators=3, n_jobs=1, verbose=-1)
        for q in (0.05, 0.95, 0.15, 0.85, 0.5)
    ]
    yield "own", calibrated(Own()), X
    yield "own in a pipeline", calibrated(make_pipeline(StandardScaler(), Own())), X
    yield "transformed", calibrated(warped, y_range=(-9, 9)), X
    yield "trained transformed", calibrated(warped.fit(X[TRAIN], Y[TRAIN]), True), X
    yield "trained", calibrated(Shifted().fit(X[TRAIN], Y[TRAIN]), True, {"shift": 3}), X
    yield "trained list", calibrated([m.fit(X[TRAIN], Y[TRAIN]) for m in three], True), X
    for randomized in (False, True):
        model = calibrated(forest, groups=GROUPS[CALIB], randomized=randomized)
        yield (
            f"updated {randomized}",
            model.update(X[:60] + 1e-3, Y[:60] + 2, groups=GROUPS[:60]),
            X,
        )
    yield "imbalanced misses", calibrated(forest).update(X + 1e-3, Y + 3), X
    weighted = calibrated(forest, randomized=True)
    yield "ratios", weighted.conformalize(X[CALIB], Y[CALIB], likelihood_ratio=RATIOS[CALIB]), X
    tiny = mu.MapieQuantileRegressor(forest, "cqr", random_state=0)
    yield "tiny targets", tiny.fit(X[:240], 1e-9 * Y[:240]), X
    default = mu.MapieQuantileRegressor(None, "uacqr-s", random_state=0)
    yield "default on a table", default.fit(TABLE[:240], Y[:240]), TABLE
    for mode, cv in [("plus", ShuffleSplit(3, random_state=0)), ("base", 2), ("minmax", "oob")]:
        model = mu.CrossConformalizedQuantileRegressor(
            mu.ResidualEnsemble(Shifted(), n_folds=2, n_estimators=9), 0.8, "uacqr-s", mode, cv
        )
        params = None if cv == "oob" else {"shift": 1}
        yield f"cross {mode}", model.fit_conformalize(X[TRAIN], Y[TRAIN], predict_params=params), X
    central = mu.CrossConformalizedQuantileRegressor(forest, 0.9, "cqr", "base", 2)
    yield "cross central", central.set_params(central_estimator=Ridge()).fit(X, Y), X


def models_of_format_3(mu):
    """Yield (name, model, X) for the features that were new in format 3."""

    def calibrated(estimator, y, method="uacqr-p", **settings):
        model = mu.ConformalizedQuantileRegressor(
            estimator, method=method, random_state=0, **settings
        )
        if not model.prefit:
            model.fit(X[TRAIN], y[TRAIN], clusters=np.arange(120) // 2)
        return model.conformalize(X[CALIB], y[CALIB], clusters=np.arange(120) // 2)

    residual = mu.ResidualEnsemble(Ridge(), n_folds=2, n_estimators=15)
    ratings, claims = np.clip(np.round(3 + Y / 2), 1, 5), np.maximum(Y, 0)
    yield "ratings", calibrated(residual, ratings), X
    yield "claims", calibrated(residual, claims, "cqr"), X
    yield "trained claims", calibrated(Ridge().fit(X[TRAIN], claims[TRAIN]), claims, prefit=True), X
    far = RandomForestQuantileRegressor(5, min_samples_leaf=5)
    yield "far from zero", calibrated(far, 1e7 + Y, "uacqr-s"), X
    cross = mu.CrossConformalizedQuantileRegressor(residual, 0.9, "uacqr-p", cv="oob")
    yield "cross ratings", cross.fit_conformalize(X[TRAIN], ratings[TRAIN]), X
    if mu.__version__ != "0.3.0":
        return
    split, scored = (
        sys.modules[f"mapie_uacqr.{m}"] for m in ("conformal.split", "calibration.scored")
    )
    # Release 0.3.0 rounded and compressed the scores of calibration sets larger than this.
    split.MANY_ROWS = scored.MANY_ROWS = 100
    yield "many rows", calibrated(residual, Y), X


def shops():
    """Return X and y for shops whose errors differ by orders of magnitude, and an X to predict.

    The rows to predict include extrapolated features and an unseen shop.
    """
    rng, shop = np.random.default_rng(1), np.arange(900) % 12
    rows = pd.DataFrame({"forecast": np.logspace(0, 4, 12)[shop], "shop": shop.astype(str)})
    rows["wave"] = rng.uniform(-3, 3, 900)
    y = rows.forecast * rng.normal(1, 0.1, 900)
    far = rows[:260].assign(forecast=rows.forecast[:260] * np.where(GROUPS, 30, 1))
    return rows, y.to_numpy(), far.assign(wave=3 * far.wave, shop=far.shop.replace("3", "new"))


def models_of_format_4(mu):
    """Yield (name, model, X) for the features that were new in format 4."""

    def calibrated(estimator, rows, y, method="uacqr-p", prefit=False, **options):
        model = mu.ConformalizedQuantileRegressor(estimator, [0.9, 0.7], prefit, method)
        model.set_params(random_state=0)
        if not prefit:
            model.fit(rows[TRAIN], y[TRAIN], **options)
        return model.conformalize(rows[CALIB], y[CALIB], **options)

    forest = RandomForestRegressor(8, min_samples_leaf=5, random_state=0)
    residual = mu.ResidualEnsemble(Ridge(), n_folds=2, n_estimators=15)
    for method in ("uacqr-p", "uacqr-s"):
        yield f"far rows {method}", calibrated(residual, X, np.sin(2 * X[:, 0]), method), 4 * X
    yield "far claims", calibrated(residual, X, np.maximum(Y, 0) ** 2), 4 * X
    rows, y, far = shops()
    trained = mu.ConformalizedQuantileRegressor(mu.FromColumns("forecast"), 0.9, True, "uacqr-p")
    yield "shops", trained.set_params(random_state=0).conformalize(rows, y), far
    for name, estimator in {"forest": forest, "residuals": residual}.items():
        pairs = np.arange(120) // 2
        yield f"totals of {name}", calibrated(estimator, X, np.exp(Y / 3), clusters=pairs), X
    stream = calibrated(residual, X, Y)
    for start in range(0, 240, 40):
        stream.update(X[start : start + 40] + 1e-3, Y[start : start + 40] + 3, window=150)
    yield "updated stream", stream, X

    for name, estimator, prefit in [
        ("fitted", forest, False),
        ("trained", Ridge().fit(X[TRAIN], STEPS[TRAIN]), True),
        ("listed", MultiOutputRegressor(Ridge()).fit(X[TRAIN], STEPS[TRAIN]), True),
    ]:
        model = mu.MultiOutputConformalRegressor(estimator, [0.9, 0.7], prefit, "uacqr-p")
        model.set_params(random_state=0)
        if not prefit:
            model.fit(X[TRAIN], STEPS[TRAIN])
        yield f"several {name}", deepcopy(model.conformalize(X[CALIB], STEPS[CALIB])), X
        yield f"several {name} in a stream", model.update(X[:60] + 1e-3, STEPS[:60]), X


def models_of_format_5(mu):
    """Yield (name, model, X) for the features that were new in format 5."""

    def trained(estimator, rows, y, method="uacqr-p", **options):
        model = mu.ConformalizedQuantileRegressor(estimator, [0.9, 0.7], True, method)
        return model.set_params(random_state=0).conformalize(rows, y, **options)

    rng = np.random.default_rng(3)
    rows = rng.normal(size=(1200, 3))
    rows[:, 1] = np.exp(0.5 * rows[:, 1])
    y = rows[:, 0] + rows[:, 1] * rng.normal(size=1200)
    tails = np.column_stack([rows[:, 0] + z * rows[:, 1] for z in (0, -1.28, 1.28)])
    yield "own deviation", trained(mu.FromColumns(0, std=1), rows, y), rows[:260]
    few = trained(BayesianRidge().fit(X[TRAIN], Y[TRAIN]), X[CALIB], Y[CALIB], "uacqr-s")
    yield "own deviation of few rows", few, X
    quantiles = mu.FromColumns(0, quantiles={0.1: 1, 0.9: 2})
    yield "own quantiles", trained(quantiles, tails, y), tails[:260]

    places = np.column_stack([rows[:, :2], rng.integers(150, size=1200)])
    jumps = rows[:, 0] + 3 * np.sin(1000 * places[:, 2]) + 0.3 * rng.normal(size=1200)
    adjacent = trained(mu.FromColumns(0), places, jumps)
    assert b"Adjacent" in pickle.dumps(adjacent)
    yield "adjacent rows", adjacent, places[:260] + np.outer(GROUPS, [0, 0, 0.4])

    for name, size in {"rows": 1, "clusters": 4}.items():
        clusters = np.arange(1200) // size
        batches = [slice(600), *(slice(start, start + 50) for start in range(600, 1150, 50))]
        options = [{"clusters": clusters[each]} if size > 1 else {} for each in batches]
        stream = trained(mu.FromColumns(0), rows[:600], y[:600], **options[0])
        for batch, own in zip(batches[1:], options[1:], strict=True):
            given = stream.predict_interval(rows[batch])[1]
            stream.update(rows[batch], 1.5 * y[batch] + 4, given=given, **own)
        assert b"Tracker" in pickle.dumps(stream)
        yield f"stream of {name} in progress", stream, rows[:260]


def multioutput_intervals(model, version):
    """Return predictions, intervals and simultaneous bands, before and after an update."""
    later = deepcopy(model).update(X[TEST], STEPS[TEST])
    if version == "0.5.0":  # Its tracker was corrected, so later updates give other intervals.
        assert np.isfinite(later.predict_interval(X[TEST], joint=True)[1]).all()
        later = model
    calls = [(each, joint) for each in (model, later) for joint in (False, True)]
    return [part for each, joint in calls for part in each.predict_interval(X[TEST], joint=joint)]


def totals_and_shortest(model, rows, options):
    """Return a model's intervals for totals and its shortest intervals, where it has them."""
    found = []
    with suppress(ValueError, AttributeError):
        found += [model.predict_totals(rows[TEST], np.arange(20) // 2).to_numpy()]
    # The shortest intervals over folds were corrected in 0.5.0, so they are not compared.
    is_bagged = getattr(model, "cv", 2) == "oob" and model.conformity_score != "quantile"
    if is_bagged or isinstance(getattr(model, "prefit", None), bool):
        found += model.predict_interval(rows[TEST], minimize_interval_width=True, **options)
    return found


def outputs(model, rows, name="", version="0.1.0"):
    """Return the arrays that a model stored by release `version` must reproduce after loading."""
    if name.startswith("several"):
        return multioutput_intervals(model, version)
    options = {"groups": GROUPS[TEST]} if getattr(model, "groups_", None) else {}
    if name == "ratios":
        options["likelihood_ratio"] = RATIOS[TEST]
    if type(model).__name__ == "MapieRegressor":
        options["alpha"] = 0.1
    found = getattr(model, "predict_interval", model.predict)(rows[TEST], **options)
    found = list(found) if isinstance(found, tuple) else [found]
    if hasattr(model, "decompose_width") and name != "ratios":
        # Only the sum of the parts is compared, because later releases corrected the decomposition.
        found += [sum(model.decompose_width(rows[TEST], **options)), model.conformity_scores_]
    if hasattr(model, "predict_cdf") and version != "0.1.0":
        found += [model.predict_quantiles(rows[TEST], [0.2, 0.8], **options)]
        found += [model.predict_cdf(rows[TEST], Y[TEST], **options)]
    if hasattr(model, "pinball_losses") and version != "0.1.0":
        found += [*model.pinball_losses.values(), model.central_estimators_[0].predict(rows[TEST])]
    if version >= "0.4.0":
        found += totals_and_shortest(model, rows, options)
    if name.startswith("stream"):
        found += [model.stream_status().select_dtypes("number").to_numpy(float)[:1]]
    if name.startswith("stream of rows"):
        # The tracker was corrected, so the stream must go on, but need not repeat its intervals.
        later, y = deepcopy(model), 1.5 * rows[:, 0] + 4
        before, quantiles = later.predict_interval(rows)[1], later.predict_quantiles(rows, [0.8])
        after = later.update(rows[:5], y[:5], given=before[:5]).predict_interval(rows)[1]
        assert np.abs(after - before).mean() < 0.2 * np.ptp(before, axis=1).mean()
        change = np.abs(later.predict_quantiles(rows, [0.8]) - quantiles).mean()
        assert change < 0.2 * np.ptp(before, axis=1).mean()
    if name.startswith(("updated", "imbalanced misses")) and version < "0.5.0":
        later = deepcopy(model).update(X[TEST], Y[TEST], **options)
        found += later.predict_interval(X[TEST], symmetric_correction=False, **options)
    return found


def recalibrated_outputs(model, rows, name):
    """Return the outputs of a copy of the model that is calibrated again on other rows."""
    if not hasattr(model, "conformalize") or not hasattr(model, "decompose_width"):
        return []
    copy = pickle.loads(pickle.dumps(model))
    # A new calibration hashes text differently from format 1, which would change the draws.
    copy.randomized &= not isinstance(rows, pd.DataFrame)
    # On these 80 rows, UACQR now shrinks a model's own distribution, which format 5 did not do.
    # MAPIE's method takes the stored distribution as it is.
    if name in ("own deviation", "own deviation of few rows", "own quantiles"):
        copy.set_params(method="quantile")
    return outputs(copy.conformalize(rows[180:], Y[180:]), rows)


def store(folder):
    """Pickle the models and their outputs into `folder`, and print the error for a newer pickle."""
    import mapie_uacqr as mu

    assert Path(mu.__file__).is_relative_to(folder)
    models = {name: pair for name, *pair in (*split_models(mu), *cross_models(mu))}
    if (version := mu.__version__) != "0.1.0":
        models |= {name: pair for name, *pair in models_of_format_2(mu)}
    if version >= "0.3.0":
        models |= {name: pair for name, *pair in models_of_format_3(mu)}
    if version >= "0.4.0":
        models |= {name: pair for name, *pair in models_of_format_4(mu)}
    if version >= "0.5.0":
        models |= {name: pair for name, *pair in models_of_format_5(mu)}
    expected = {
        name: outputs(model, rows, name, version) + recalibrated_outputs(model, rows, name)
        for name, (model, rows) in models.items()
    }
    comparison = mu.compare_methods(X, Y, RandomForestRegressor(5), n_repeats=3, verbose=0)
    parts = models["cqr"][0].decompose_width(X)
    unfitted = mu.ConformalizedQuantileRegressor(mu.ResidualEnsemble(Ridge(), n_estimators=5))
    only_fitted = mu.ConformalizedQuantileRegressor(Own(), method="cqr").fit(X[TRAIN], Y[TRAIN])
    everything = (
        version,
        models,
        expected,
        comparison,
        comparison.best,
        parts,
        unfitted,
        only_fitted,
    )
    (folder / "models.pickle").write_bytes(pickle.dumps(everything))
    joblib.dump(everything, folder / "models.joblib")
    (folder / "forest.pickle").write_bytes(pickle.dumps(models["cqr"][0], protocol=0))
    try:
        pickle.loads((folder / "newer.pickle").read_bytes())
    except ValueError as error:
        print(error)


def check_newer_calls_on_format_1(models):
    """Check that calls added after 0.1.0 work on its models, or ask for a new calibration."""
    plain, grouped = (deepcopy(models[name][0]) for name in ("uacqr-p", "groups and levels"))
    with pytest.raises(ValueError, match="conformalize again"):
        plain.predict_quantiles(X[TEST], [0.5])
    with pytest.raises(ValueError, match="conformalize again"):
        grouped.update(X[TEST], Y[TEST], groups=GROUPS[TEST])
    with warnings.catch_warnings():
        warnings.simplefilter("error", sys.modules["mapie_uacqr"].UACQRWarning)
        grouped.conformalize(X[CALIB], Y[CALIB], groups=GROUPS[CALIB])
        assert grouped.update(X[TEST], Y[TEST], groups=GROUPS[TEST]).n_calib_samples == 140
        assert plain.update(X[TEST], Y[TEST]).n_calib_samples == 140
        assert plain.conformalize(X[CALIB], Y[CALIB]).predict_cdf(X[TEST], 0).shape == (20,)
    assert len(models["minmax 2"][0].central_estimators_) == 2
    assert models["plus 2"][0].pinball_losses["0.1"][0][2] > 0


def check_shortest_needs_recalibration(model):
    """Check that a model from before 0.4.0 gives shortest intervals only after recalibration."""
    with pytest.raises(ValueError, match=r"stored model.*Call conformalize again"):
        model.update(X[TEST], Y[TEST]).predict_interval(X[TEST], minimize_interval_width=True)
    model.conformalize(X[CALIB], Y[CALIB])
    assert np.isfinite(model.predict_interval(X[TEST], minimize_interval_width=True)[1]).all()


def perturb_constants():
    """Change the package's numeric constants, except for `FIXED_CONSTANTS` and those in legacy/."""
    for path, module in list(sys.modules.items()):
        is_live = path.startswith("mapie_uacqr.") and ".legacy." not in path
        for name, value in list(vars(module).items()) if is_live else ():
            if not name.isupper() or name in FIXED_CONSTANTS or isinstance(value, bool | str):
                continue
            if isinstance(value, int):
                setattr(module, name, value + max(value // 2, 1))
            elif isinstance(value, float | np.ndarray):
                setattr(module, name, 0.7 * value)
            elif isinstance(value, tuple) and value and all(isinstance(v, float) for v in value):
                setattr(module, name, tuple(0.7 * each for each in value))


def check(folder):
    """Check that the stored models reproduce their outputs, also with perturbed constants."""
    assert "mapie_uacqr" not in sys.modules
    pickle.loads((folder / "forest.pickle").read_bytes()).predict_interval(X[TEST])
    assert "torch" not in sys.modules
    # A new calibration limits how far the members' spread is scaled, which format 5 did not do.
    sys.modules["mapie_uacqr.methods.uacqr"]._REACH_FRACTION = np.inf
    loaded = pickle.loads((folder / "models.pickle").read_bytes())
    again = pickle.dumps(loaded)
    assert again.count(b"mapie_uacqr.") == again.count(b"mapie_uacqr._storage")
    for everything in (loaded, pickle.loads(again), joblib.load(folder / "models.joblib")):
        version, models, expected, comparison, best, parts, unfitted, only_fitted = everything
        for name, (model, rows) in models.items():
            found = outputs(model, rows, name, version) + recalibrated_outputs(model, rows, name)
            for one, other in zip(found, expected[name], strict=True):
                np.testing.assert_allclose(one, other, rtol=1e-12, atol=1e-12, err_msg=name)
            assert type(model).__name__ in repr(model)
        if version < "0.4.0":
            check_shortest_needs_recalibration(deepcopy(models["uacqr-p"][0]))
        assert f"Lowest interval score: {best}" in str(comparison)
        if version == "0.1.0":
            check_newer_calls_on_format_1(models)
        else:
            with pytest.warns(UserWarning, match="were training rows"):
                only_fitted.conformalize(X[TRAIN], Y[TRAIN])
        assert only_fitted.conformalize(X[CALIB], Y[CALIB]).ensemble_.members
        assert parts.noise.shape == (len(X), 1)
        unfitted.fit(X[TRAIN], Y[TRAIN]).conformalize(X[CALIB], Y[CALIB]).predict(X[TEST])
    perturb_constants()
    for stored in ((folder / "models.pickle").read_bytes(), again):
        for name, (model, rows) in pickle.loads(stored)[1].items():
            for one, other in zip(
                outputs(model, rows, name, version), expected[name], strict=False
            ):
                np.testing.assert_allclose(one, other, rtol=1e-12, atol=1e-12, err_msg=name)
    print(len(models))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    gc.set_threshold(100_000)  # As in conftest.py.
    {"store": store, "check": check}[sys.argv[1]](Path(sys.argv[2]))
