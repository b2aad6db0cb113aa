"""Save a model for MLflow, which then serves named interval columns. Needs mlflow-skinny."""

import pickle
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


X, y = load_diabetes(return_X_y=True, as_frame=True)
model = mapie_uacqr.MapieQuantileRegressor(Ridge(0.1), "uacqr-p", random_state=0).fit(X, y)

Path("model.pickle").write_bytes(pickle.dumps(model))
mlflow.pyfunc.save_model(
    "intervals",
    python_model=Intervals(),
    artifacts={"model": "model.pickle"},
    signature=infer_signature(X, model.predict_frame(X)),
    pip_requirements=[f"mapie-uacqr=={mapie_uacqr.__version__}"],
)
print(mlflow.pyfunc.load_model("intervals").predict(X[:3]).round())
