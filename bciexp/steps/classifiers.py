"""Classifiers with scikit-learn's defaults, and with checked settings."""

from typing import Any, ClassVar, Literal, Self

import numpy as np
from scipy.special import softmax
from sklearn.base import ClassifierMixin
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import SVC
from sklearn.utils.metaestimators import available_if

from bciexp.dsp import Array
from bciexp.dsp.discriminant import linear_discriminant, shrunk_discriminant
from bciexp.paradigms.layout import Kind
from bciexp.pipeline.step import Given, Step
from bciexp.settings import Count, Fraction, Positive


class Classifier(ClassifierMixin, Step):
    """A step that hands the work to a scikit-learn classifier, which is ``model_`` once fitted."""

    takes: ClassVar[tuple[Kind, ...]] = ("features",)
    gives = "labels"

    def fit(self, X: Array, y: Array) -> Self:
        """On ``X`` (n_trials, n_features) and labels ``y`` (n_trials,)."""
        self.model_ = self._model().fit(X, y)
        self.classes_ = self.model_.classes_
        return self

    def predict(self, X: Array) -> Array:
        """From (n_trials, n_features) to labels (n_trials,)."""
        return self.model_.predict(X)

    @available_if(lambda self: hasattr(self._model(), "predict_proba"))
    def predict_proba(self, X: Array) -> Array:
        """From (n_trials, n_features) to probabilities (n_trials, n_classes)."""
        return self.model_.predict_proba(X)

    @available_if(lambda self: hasattr(self._model(), "decision_function"))
    def decision_function(self, X: Array) -> Array:
        """From (n_trials, n_features) to (n_trials, n_classes), or (n_trials,) for two classes."""
        return self.model_.decision_function(X)

    def _model(self) -> Any:
        raise NotImplementedError


class LDA(ClassifierMixin, Step):
    """Linear discriminant analysis.

    Parameters
    ----------
    shrinkage : of the class covariance; auto is Ledoit-Wolf

    Attributes
    ----------
    weights_ : (n_features, n_classes)
    offsets_ : (n_classes,)
    """

    takes = ("features",)
    gives = "labels"

    weights_: Array
    offsets_: Array

    def __init__(self, *, shrinkage: Fraction | Literal["auto"] | None = None) -> None:
        self.shrinkage = shrinkage

    def fit(self, X: Array, y: Array) -> Self:
        """On ``X`` (n_trials, n_features) and labels ``y`` (n_trials,)."""
        self.classes_, codes = np.unique(y, return_inverse=True)
        if not 1 < len(self.classes_) < len(codes):
            raise ValueError("LDA needs two classes or more, and more trials than classes")
        if self.shrinkage in (None, "auto"):
            solve = shrunk_discriminant if self.shrinkage else linear_discriminant
            self.weights_, self.offsets_ = solve(finite_features(X), codes, len(self.classes_))
            return self
        model = LinearDiscriminantAnalysis(solver="lsqr", shrinkage=self.shrinkage).fit(X, codes)
        # For two classes, scikit-learn keeps only the second's lead over the first.
        halves = np.array([-0.5, 0.5]) if len(self.classes_) == 2 else 1
        self.weights_, self.offsets_ = model.coef_.T * halves, model.intercept_ * halves
        return self

    def predict(self, X: Array) -> Array:
        """From (n_trials, n_features) to labels (n_trials,)."""
        return self.classes_[self._logits(X).argmax(axis=1)]

    def predict_proba(self, X: Array) -> Array:
        """From (n_trials, n_features) to probabilities (n_trials, n_classes)."""
        return np.asarray(softmax(self._logits(X), axis=1))

    def _logits(self, X: Array) -> Array:
        return finite_features(X) @ self.weights_ + self.offsets_


class SVM(Classifier):
    """Support vector machine. Its class scores are decision values, not probabilities.

    Parameters
    ----------
    C : the inverse strength of regularisation
    kernel : the kernel
    gamma : the kernel's coefficient
    class_weight : balanced weighs classes by their rarity in the training fold
    """

    def __init__(
        self,
        *,
        C: Positive = 1.0,
        kernel: Literal["rbf", "linear", "poly", "sigmoid"] = "rbf",
        gamma: Positive | Literal["scale", "auto"] = "scale",
        class_weight: Literal["balanced"] | None = None,
    ) -> None:
        self.C = C
        self.kernel = kernel
        self.gamma = gamma
        self.class_weight = class_weight

    def fit(self, X: Array, y: Array) -> Self:
        """On ``X`` (n_trials, n_features) and labels ``y`` (n_trials,)."""
        if self.kernel != "linear":
            return super().fit(X, y)
        # Its support vectors are training trials, which a saved model then need not give away.
        model = self._model().fit(X, y)
        self.classes_ = model.classes_
        self.weights_, self.offsets_ = model.coef_.T, model.intercept_
        return self

    def predict(self, X: Array) -> Array:
        """From (n_trials, n_features) to labels (n_trials,)."""
        if hasattr(self, "model_"):
            return super().predict(X)
        return self.classes_[self._duels(X)[0].argmax(axis=1)]

    def decision_function(self, X: Array) -> Array:
        """From (n_trials, n_features) to (n_trials, n_classes), or (n_trials,) for two classes."""
        if hasattr(self, "model_"):
            return super().decision_function(X)
        wins, leads = self._duels(X)
        # As in scikit-learn, the leads only order the classes that won equally often.
        return leads[:, 1] if len(self.classes_) == 2 else wins + leads / (3 * (abs(leads) + 1))

    def _duels(self, X: Array) -> tuple[Array, Array]:
        """Each class's wins and summed leads (n_trials, n_classes), over all pairs of classes."""
        first, second = np.eye(len(self.classes_))[np.array(np.triu_indices(len(self.classes_), 1))]
        margins = finite_features(X) @ self.weights_ + self.offsets_
        if len(self.classes_) == 2:  # where scikit-learn gives the second's lead
            margins = -margins
        return (margins > 0) @ first + (margins <= 0) @ second, margins @ (first - second)

    def _model(self) -> Any:
        return SVC(C=self.C, kernel=self.kernel, gamma=self.gamma, class_weight=self.class_weight)


class KNN(Classifier):
    """Nearest neighbours, by Euclidean distance.

    Parameters
    ----------
    n_neighbors : how many neighbours vote
    weights : distance gives nearer neighbours more say
    """

    def __init__(
        self, *, n_neighbors: Count = 5, weights: Literal["uniform", "distance"] = "uniform"
    ) -> None:
        self.n_neighbors = n_neighbors
        self.weights = weights

    def _model(self) -> Any:
        return KNeighborsClassifier(self.n_neighbors, weights=self.weights)


class Logistic(Classifier):
    """Logistic regression with an L2 penalty.

    Parameters
    ----------
    C : the inverse strength of regularisation
    max_iter : the solver's most iterations
    class_weight : balanced weighs classes by their rarity in the training fold
    """

    def __init__(
        self,
        *,
        C: Positive = 1.0,
        max_iter: Count = 1000,
        class_weight: Literal["balanced"] | None = None,
    ) -> None:
        self.C = C
        self.max_iter = max_iter
        self.class_weight = class_weight

    def _model(self) -> Any:
        return LogisticRegression(C=self.C, max_iter=self.max_iter, class_weight=self.class_weight)


class NaiveBayes(Classifier):
    """Gaussian naive Bayes."""

    def _model(self) -> Any:
        return GaussianNB()


class AdaBoost(Classifier):
    """Boosted decision stumps.

    Parameters
    ----------
    n_estimators : the most stumps
    learning_rate : the weight of each
    """

    def __init__(
        self,
        *,
        n_estimators: Count = 50,
        learning_rate: Positive = 1.0,
        random_state: Given[int] = 0,
    ) -> None:
        self.n_estimators = n_estimators
        self.learning_rate = learning_rate
        self.random_state = random_state

    def load_libraries(self) -> None:
        self._model()

    def _model(self) -> Any:
        from sklearn.ensemble import AdaBoostClassifier

        return AdaBoostClassifier(**self.get_params())


def finite_features(X: Array) -> Array:
    """``X`` (n_trials, n_features) in double precision, or else an error."""
    features = np.asarray(X, float)
    if features.ndim != 2 or not np.isfinite(features).all():
        raise ValueError("features must be one row per trial, with no NaN or infinity")
    return features
