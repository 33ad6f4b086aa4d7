"""scikit-learn's linear estimators, fitted by nimsparse. Changing the import is enough."""

import re

from nimsparse._utils.extras import import_extra

_version = import_extra("sklearn", "sklearn").__version__
if tuple(map(int, re.findall(r"\d+", _version)[:2])) < (1, 6):
    raise ImportError(
        f"nimsparse.sklearn needs scikit-learn 1.6 or later, but {_version} is installed;"
        " run: pip install --upgrade scikit-learn"
    )

from nimsparse.sklearn.base import ConvergenceWarning  # noqa: E402
from nimsparse.sklearn.classifiers import LinearSVC, LogisticRegression  # noqa: E402
from nimsparse.sklearn.elastic_net_cv import ElasticNetCV, LassoCV  # noqa: E402
from nimsparse.sklearn.glm import GammaRegressor, TweedieRegressor  # noqa: E402
from nimsparse.sklearn.linear_regression import LinearRegression  # noqa: E402
from nimsparse.sklearn.logistic_cv import LogisticRegressionCV  # noqa: E402
from nimsparse.sklearn.regressors import ElasticNet, Lasso, PoissonRegressor, Ridge  # noqa: E402
from nimsparse.sklearn.ridge_classifier import RidgeClassifier  # noqa: E402
from nimsparse.sklearn.ridge_cv import RidgeCV  # noqa: E402
from nimsparse.sklearn.robust import LinearSVR, QuantileRegressor  # noqa: E402

__all__ = [
    "ConvergenceWarning",
    "ElasticNet",
    "ElasticNetCV",
    "GammaRegressor",
    "Lasso",
    "LassoCV",
    "LinearRegression",
    "LinearSVC",
    "LinearSVR",
    "LogisticRegression",
    "LogisticRegressionCV",
    "PoissonRegressor",
    "QuantileRegressor",
    "Ridge",
    "RidgeCV",
    "RidgeClassifier",
    "TweedieRegressor",
]
