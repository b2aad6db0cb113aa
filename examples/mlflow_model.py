"""Save a model for MLflow, which then serves named interval columns. Needs mlflow-skinny."""

import io
import pickle
from importlib import metadata
from pathlib import Path

import mlflow.pyfunc
import pandas as pd
from mlflow.models import infer_signature
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Ridge

import mapie_uacqr


class Intervals(mlflow.pyfunc.PythonModel):
    def load_context(self, context):
        self.model = pickle.loads(Path(context.artifacts["model"]).read_bytes())

    def predict(self, context, model_input: pd.DataFrame, params=None) -> pd.DataFrame:
        return self.model.predict_frame(model_input)


def pinned_requirements(stored: bytes) -> list[str]:
    """Pin the package's dependencies, and every other library that a pickle names."""
    names = {"mapie", "scikit-learn", "quantile-forest", "numpy", "scipy", "pandas", "cloudpickle"}
    distributions = metadata.packages_distributions()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            names.update(distributions.get(module.partition(".")[0], []))
            return super().find_class(module, name)

    Recorder(io.BytesIO(stored)).load()
    return sorted({f"{name}=={metadata.version(name)}" for name in names | {"mapie-uacqr"}})


X, y = load_diabetes(return_X_y=True, as_frame=True)
model = mapie_uacqr.MapieQuantileRegressor(Ridge(0.1), "uacqr-p", random_state=0).fit(X, y)

stored = pickle.dumps(model)
Path("model.pickle").write_bytes(stored)
mlflow.pyfunc.save_model(
    "intervals",
    python_model=Intervals(),
    artifacts={"model": "model.pickle"},
    signature=infer_signature(X, model.predict_frame(X)),
    pip_requirements=pinned_requirements(stored),
)
print(mlflow.pyfunc.load_model("intervals").predict(X[:3]).round())
