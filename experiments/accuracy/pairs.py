"""The real pairs of the benchmark. None of them may guide an estimator's design."""

from pathlib import Path

import numpy as np
import pandas as pd
from laws import Array
from sklearn import datasets
from statsmodels import datasets as sm


def real_pairs(folder: Path | None) -> dict[str, Array]:
    """Complete rows of each pair: those that packages ship, and those in `folder`."""
    cancer = datasets.load_breast_cancer(as_frame=True).data
    diabetes = datasets.load_diabetes(as_frame=True, scaled=False).frame
    wine = datasets.load_wine(as_frame=True).data
    iris = datasets.load_iris(as_frame=True).data
    frames = {
        "Breast cancer: radius, concavity": cancer[["mean radius", "mean concavity"]],
        "Breast cancer: area, fractal dimension": cancer[["mean area", "mean fractal dimension"]],
        "Diabetes: BMI, progression": diabetes[["bmi", "target"]],
        "Diabetes: cholesterol, LDL": diabetes[["s1", "s2"]],
        "Wine: flavanoids, colour": wine[["flavanoids", "color_intensity"]],
        "Iris: sepal width, petal length": iris[["sepal width (cm)", "petal length (cm)"]],
        "Engel: income, food": sm.engel.load_pandas().data,
        "Schools: low income, Hispanic": sm.star98.load_pandas().data[["LOWINC", "PERHISP"]],
        "US economy: unemployment, inflation": sm.macrodata.load_pandas().data[["unemp", "infl"]],
        "Travel: cost, time": sm.modechoice.load_pandas().data[["invc", "invt"]],
    }
    if folder is not None:
        frames |= _from_folder(folder)
    return {name: frame.dropna().to_numpy(float) for name, frame in frames.items()}


def _from_folder(folder: Path) -> dict[str, pd.DataFrame]:
    def read(name: str, *columns: str) -> pd.DataFrame:
        return pd.read_csv(folder / f"{name}.csv")[list(columns)].dropna()

    def returns(name: str, *columns: str) -> pd.DataFrame:
        return read(name, *columns).apply(np.log).diff()

    return {
        "Claims: loss, expenses": read("loss_alae", "loss", "alae"),
        "Returns per USD: EUR, GBP": returns("fx_usd_fed_1994_2017", "EUR", "GBP"),
        "Returns per USD: JPY, AUD": returns("fx_usd_fed_1994_2017", "JPY", "AUD"),
        "Returns per EUR: USD, GBP": returns("fx_eur_ecb_1999_2020", "USD", "GBP"),
        "Life expectancy: female, male": read("life_expectancy_2002", "female", "male"),
        "Prostate: PSA, volume": read("prostate", "PSA", "VOL"),
    }
