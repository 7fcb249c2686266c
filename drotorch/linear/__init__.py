"""Linear Wasserstein models with a certified lower bound, as scikit-learn estimators."""

from drotorch.linear.classifier import WassersteinClassifier
from drotorch.linear.losses.custom import GLMLoss
from drotorch.linear.model_selection.search import RadiusPath, WassersteinSearchCV, radius_path
from drotorch.linear.portfolio import WassersteinPortfolio
from drotorch.linear.regressor import WassersteinRegressor
from drotorch.linear.worst_case import WorstCaseDistribution

__all__ = [
    "GLMLoss",
    "RadiusPath",
    "WassersteinClassifier",
    "WassersteinPortfolio",
    "WassersteinRegressor",
    "WassersteinSearchCV",
    "WorstCaseDistribution",
    "radius_path",
]
