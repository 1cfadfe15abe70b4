"""Classifiers of features.

Most wrap a scikit-learn classifier, with its defaults and with validated settings. LDA is
reimplemented for speed. The neuro-fuzzy classifier and the adaptive ridge are in no library.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Literal, Self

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
from bciexp.dsp.fuzzy import class_shares, scaled_conjugate_gradient, squared_error
from bciexp.dsp.linear_classifiers import (
    balancing_weights,
    linear_discriminant,
    ridge_classifier,
    shrunk_discriminant,
    weight_change,
)
from bciexp.pipeline.step import Given, PersonalClassifier, Reference, Step
from bciexp.settings import Count, Fraction, Positive

_LEDOIT_WOLF_CITATION = "Shrinkage: Ledoit and Wolf, Journal of Multivariate Analysis 88(2), 2004"
_MIN_RULE_WIDTH = 0.25  # a fuzzy rule's smallest initial width, in standard deviations
_RIDGE_STRENGTHS = (0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0)
_N_INNER_FOLDS = 5


def finite_features(X: Array) -> Array:
    """Return features (n_trials, n_features) in double precision, or raise if any is not finite."""
    features = np.asarray(X, float)
    if features.ndim != 2 or not np.isfinite(features).all():
        raise ValueError("features must be one row per trial, with no NaN or infinity")
    return features


@dataclass(kw_only=True, eq=False, repr=False)
class LDA(ClassifierMixin, Step):
    """Linear discriminant analysis.

    Parameters
    ----------
    shrinkage : the shrinkage of the class covariance, from 0 to 1; auto is Ledoit-Wolf

    Attributes
    ----------
    weights_ : (n_features, n_classes)
    offsets_ : (n_classes,)
    """

    takes = ("features",)
    gives = "labels"
    phrase = "classified by linear discriminant analysis"

    shrinkage: Fraction | Literal["auto"] | None = None

    def fit(self, X: Array, y: Array) -> Self:
        """Fit on features (n_trials, n_features) and their labels."""
        self.classes_, codes = np.unique(y, return_inverse=True)
        if not 1 < len(self.classes_) < len(codes):
            raise ValueError("LDA needs two classes or more, and more trials than classes")
        self.weights_, self.offsets_ = self._weights_and_offsets(X, codes)
        return self

    def predict(self, X: Array) -> Array:
        """Return the label of each row of features (n_trials, n_features)."""
        return self.classes_[self._logits(X).argmax(axis=1)]

    def predict_proba(self, X: Array) -> Array:
        """Turn (n_trials, n_features) into probabilities (n_trials, n_classes)."""
        return np.asarray(softmax(self._logits(X), axis=1))

    @classmethod
    def citations_for(cls, settings: Mapping[str, Any]) -> Sequence[str]:
        is_shrunk = settings.get("shrinkage") == "auto"
        return [*cls.citations, _LEDOIT_WOLF_CITATION] if is_shrunk else cls.citations

    def _weights_and_offsets(self, X: Array, codes: Array) -> tuple[Array, Array]:
        n_classes = len(self.classes_)
        if self.shrinkage is None:
            return linear_discriminant(finite_features(X), codes, n_classes)
        if self.shrinkage == "auto":
            return shrunk_discriminant(finite_features(X), codes, n_classes)
        model = LinearDiscriminantAnalysis(solver="lsqr", shrinkage=self.shrinkage).fit(X, codes)
        # For two classes, scikit-learn keeps only the difference of the logits. Split it in half.
        factors = np.array([-0.5, 0.5]) if n_classes == 2 else 1
        return model.coef_.T * factors, model.intercept_ * factors

    def _logits(self, X: Array) -> Array:
        return finite_features(X) @ self.weights_ + self.offsets_


class _SklearnClassifier(ClassifierMixin, Step):
    """A step that wraps a scikit-learn classifier, which is ``model_`` once fitted."""

    takes = ("features",)
    gives = "labels"

    def fit(self, X: Array, y: Array) -> Self:
        self.model_ = self._new_model().fit(X, y)
        self.classes_ = self.model_.classes_
        return self

    def predict(self, X: Array) -> Array:
        return self.model_.predict(X)

    @available_if(lambda self: hasattr(self._new_model(), "predict_proba"))
    def predict_proba(self, X: Array) -> Array:
        """Turn (n_trials, n_features) into probabilities (n_trials, n_classes)."""
        return self.model_.predict_proba(X)

    @available_if(lambda self: hasattr(self._new_model(), "decision_function"))
    def decision_function(self, X: Array) -> Array:
        """Return decision values (n_trials, n_classes), or (n_trials,) for two classes."""
        return self.model_.decision_function(X)

    def _new_model(self) -> Any:
        raise NotImplementedError


@dataclass(kw_only=True, eq=False, repr=False)
class SVM(_SklearnClassifier):
    """Support vector machine. Its class scores are decision values, not probabilities.

    Parameters
    ----------
    C : the inverse strength of regularisation
    kernel : the kernel function
    gamma : the kernel's coefficient
    class_weight : balanced weighs classes by their rarity in the training fold
    """

    phrase = "classified by a support vector machine with the {kernel} kernel"

    C: Positive = 1.0
    kernel: Literal["rbf", "linear", "poly", "sigmoid"] = "rbf"
    gamma: Positive | Literal["scale", "auto"] = "scale"
    class_weight: Literal["balanced"] | None = None

    def fit(self, X: Array, y: Array) -> Self:
        """Fit on features (n_trials, n_features) and their labels."""
        if self.kernel != "linear":
            return super().fit(X, y)
        # Keep only the weights: support vectors would leak training trials into a saved model.
        model = self._new_model().fit(X, y)
        self.classes_ = model.classes_
        self.weights_ = model.coef_.T
        self.offsets_ = model.intercept_
        return self

    def predict(self, X: Array) -> Array:
        """Return the label of each row of features (n_trials, n_features)."""
        if hasattr(self, "model_"):  # a non-linear kernel
            return super().predict(X)
        wins, _ = self._one_against_one(X)
        return self.classes_[wins.argmax(axis=1)]

    def decision_function(self, X: Array) -> Array:
        """Return decision values (n_trials, n_classes), or (n_trials,) for two classes."""
        if hasattr(self, "model_"):  # a non-linear kernel
            return super().decision_function(X)
        wins, margins = self._one_against_one(X)
        if len(self.classes_) == 2:
            return margins[:, 1]
        # As in scikit-learn, margins are squashed into (-1/3, 1/3), so that they only break ties.
        return wins + margins / (3 * (abs(margins) + 1))

    def _one_against_one(self, X: Array) -> tuple[Array, Array]:
        """Return each class's wins and summed margins (n_trials, n_classes), over all pairs."""
        n_classes = len(self.classes_)
        # The SVM has a classifier for each pair of classes: (0, 1), (0, 2), ..., (1, 2), ...
        pairs = np.array(np.triu_indices(n_classes, 1))
        first, second = np.eye(n_classes)[pairs]  # one-hot, both (n_pairs, n_classes)
        margins = finite_features(X) @ self.weights_ + self.offsets_
        if n_classes == 2:  # scikit-learn flips the sign in the binary case
            margins = -margins
        # A positive margin is a win for the pair's first class.
        wins = (margins > 0) @ first + (margins <= 0) @ second
        return wins, margins @ (first - second)

    def _new_model(self) -> Any:
        return SVC(C=self.C, kernel=self.kernel, gamma=self.gamma, class_weight=self.class_weight)


@dataclass(kw_only=True, eq=False, repr=False)
class KNN(_SklearnClassifier):
    """Nearest neighbours, by Euclidean distance.

    Parameters
    ----------
    n_neighbors : how many neighbours vote
    weights : uniform, or distance to give nearer neighbours a larger vote
    """

    phrase = "classified by the {n_neighbors} nearest neighbours"

    n_neighbors: Count = 5
    weights: Literal["uniform", "distance"] = "uniform"

    def _new_model(self) -> Any:
        return KNeighborsClassifier(self.n_neighbors, weights=self.weights)


@dataclass(kw_only=True, eq=False, repr=False)
class Logistic(_SklearnClassifier):
    """Logistic regression with an L2 penalty.

    Parameters
    ----------
    C : the inverse strength of regularisation
    max_iter : the maximum number of solver iterations
    class_weight : balanced weighs classes by their rarity in the training fold
    """

    phrase = "classified by logistic regression"

    C: Positive = 1.0
    max_iter: Count = 1000
    class_weight: Literal["balanced"] | None = None

    def _new_model(self) -> Any:
        return LogisticRegression(C=self.C, max_iter=self.max_iter, class_weight=self.class_weight)


class NaiveBayes(_SklearnClassifier):
    """Gaussian naive Bayes."""

    phrase = "classified by naive Bayes"

    def _new_model(self) -> Any:
        return GaussianNB()


@dataclass(kw_only=True, eq=False, repr=False)
class AdaBoost(_SklearnClassifier):
    """Boosted decision stumps.

    Parameters
    ----------
    n_estimators : the maximum number of stumps
    learning_rate : the factor on each stump's weight
    """

    phrase = "classified by AdaBoost"
    varies_with_seed = False  # the seed only breaks ties

    n_estimators: Count = 50
    learning_rate: Positive = 1.0
    random_state: Given[int] = 0

    def load_libraries(self) -> None:
        import_module("sklearn.ensemble")

    def _new_model(self) -> Any:
        from sklearn.ensemble import AdaBoostClassifier

        return AdaBoostClassifier(**self.get_params())


@dataclass(kw_only=True, eq=False, repr=False)
class ANFC(ClassifierMixin, Step):
    """Adaptive neuro-fuzzy classifier.

    Each fuzzy rule is a Gaussian in feature space that votes for one class. k-means initialises the
    rules, and scaled conjugate gradient trains them on the squared error. Features are standardised
    by the training fold.

    Parameters
    ----------
    rules : the number of rules for each class
    iterations : the number of training iterations

    Attributes
    ----------
    rules_ : (n_rules, 2 n_features + 1): the centres, the log widths and the log weight
    owners_ : (n_rules, n_classes), the class of each rule, one-hot
    losses_ : the loss at the start, and after each step that was taken
    """

    takes = ("features",)
    gives = "labels"
    phrase = "classified by an adaptive neuro-fuzzy classifier"

    rules: Count = 2
    iterations: Count = 100
    random_state: Given[int] = 0

    def load_libraries(self) -> None:
        import_module("sklearn.cluster")

    def fit(self, X: Array, y: Array) -> Self:
        """Fit on features (n_trials, n_features) and their labels."""
        self.classes_, codes = np.unique(y, return_inverse=True)
        self.mean_ = X.mean(axis=0)
        self.scale_ = np.where(X.std(axis=0) > 0, X.std(axis=0), 1)
        features = (X - self.mean_) / self.scale_
        one_hot = np.eye(len(self.classes_))
        targets = one_hot[codes]

        rules_by_class = [self._initial_rules(features[codes == code]) for code in np.unique(codes)]
        self.owners_ = np.repeat(one_hot, [len(rules) for rules in rules_by_class], axis=0)
        initial_rules = np.vstack(rules_by_class)

        def loss_and_gradient(flat_rules: Array) -> tuple[float, Array]:
            rules = flat_rules.reshape(initial_rules.shape)
            loss, gradient = squared_error(rules, self.owners_, features, targets)
            return loss, gradient.ravel()

        trained, self.losses_ = scaled_conjugate_gradient(
            loss_and_gradient, initial_rules.ravel(), self.iterations
        )
        self.rules_ = trained.reshape(initial_rules.shape)
        return self

    def predict_proba(self, X: Array) -> Array:
        """Turn (n_trials, n_features) into probabilities (n_trials, n_classes)."""
        return class_shares(self.rules_, self.owners_, (X - self.mean_) / self.scale_)

    def predict(self, X: Array) -> Array:
        """Return the label of each row of features (n_trials, n_features)."""
        return self.classes_[self.predict_proba(X).argmax(axis=1)]

    def _initial_rules(self, class_features: Array) -> Array:
        """Make one rule per k-means cluster of a class, from its centre, spread and size."""
        from sklearn.cluster import KMeans

        n_rules = min(self.rules, len(np.unique(class_features, axis=0)))
        k_means = KMeans(n_rules, n_init=3, random_state=self.random_state)
        clusters = k_means.fit_predict(class_features)
        rules = []
        for cluster in range(n_rules):
            members = class_features[clusters == cluster]
            widths = np.maximum(members.std(axis=0), _MIN_RULE_WIDTH)
            share = len(members) / len(class_features)
            rules.append([*members.mean(axis=0), *np.log(widths), np.log(share)])
        return np.array(rules)


@dataclass(kw_only=True, eq=False, repr=False)
class Ridge(PersonalClassifier):
    """Class-balanced ridge classifier, whose penalty is chosen by inner cross-validation.

    The inner folds also scale its probabilities. A new person's calibration trials update its
    weights without a refit.

    Parameters
    ----------
    strength : the penalty, as a multiple of the mean squared length of a centred feature vector;
        auto tries 0.3 to 300
    pull : the penalty on changing the weights during calibration, in the same unit as strength
    self_training : also update the weights from the test subject's unlabelled trials, using the
        predicted labels of the more confident half

    Attributes
    ----------
    weights_ : (n_features, n_classes), applied after subtracting ``mean_``
    strength_ : the strength that was chosen
    size_ : the mean squared length of a centred feature vector
    """

    takes = ("features",)
    phrase = "classified by ridge regression"

    strength: Positive | Literal["auto"] = "auto"
    pull: Positive = 1.0
    self_training: bool = False

    def fit(self, X: Array, y: Array, groups: Array | None = None) -> Self:
        """Fit on ``X`` (n_trials, n_features), with labels and any groups (n_trials,)."""
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("ridge needs two classes or more")
        strengths = np.array(_RIDGE_STRENGTHS if self.strength == "auto" else [self.strength])
        fit = ridge_classifier(finite_features(X), codes, _inner_folds(codes, groups), strengths)
        self.mean_ = fit.mean
        self.weights_ = fit.weights
        self.offsets_ = fit.offsets
        self.strength_ = float(fit.strength)
        self.size_ = fit.size
        return self

    def calibrated(self, X: Array, y: Array) -> Self:
        """Return a copy that has also learnt one person's trials (n_trials, n_features)."""
        features = finite_features(X)
        targets = (np.asarray(y)[:, None] == self.classes_).astype(float)
        errors = targets - self.probabilities(features)
        penalty = self.pull * self.size_
        change = weight_change(features - self.mean_, errors, balancing_weights(targets), penalty)
        personal = copy.copy(self)
        personal.weights_ = self.weights_ + change
        return personal

    @classmethod
    def adapts_with(cls, settings: Mapping[str, Any]) -> bool:
        return bool(settings.get("self_training"))

    @classmethod
    def settings_for_labels(cls, settings: Mapping[str, Any]) -> tuple[str, ...]:
        return () if cls.adapts_with(settings) else ("pull",)  # self-training uses it too

    def updated_reference(
        self, reference: Reference | None, X: Array, n_segments: int
    ) -> Reference:
        """Append features (n_rows, n_features) to the reference: a person's unlabelled trials."""
        return {"features": X if reference is None else np.vstack([reference["features"], X])}

    def recent_reference(self, reference: Reference, n_rows: int) -> Reference:
        return {"features": reference["features"][-n_rows:]}

    def with_reference(self, reference: Reference) -> Self:
        """Return a copy that is self-trained on the more confident half of the reference."""
        features = reference["features"]
        probabilities = self.probabilities(features)
        # Rounded, so that a trial and its mirrored copy tie despite floating-point error.
        confidence = probabilities.max(axis=1).round(9)
        is_confident = confidence >= np.median(confidence)
        pseudo_labels = self.classes_[probabilities[is_confident].argmax(axis=1)]
        adapted = self.calibrated(features[is_confident], pseudo_labels)
        adapted.self_training = False  # so that predicting does not adapt it again
        return adapted

    def probabilities(self, X: Array) -> Array:
        logits = (finite_features(X) - self.mean_) @ self.weights_ + self.offsets_
        return np.asarray(softmax(logits, axis=1))


def _inner_folds(codes: Array, groups: Array | None) -> Array:
    """Assign inner folds round-robin: to groups if there are several, or else within classes."""
    if groups is not None and len(np.unique(groups)) > 1:
        _, group_numbers = np.unique(groups, return_inverse=True)
        return np.asarray(group_numbers % _N_INNER_FOLDS)
    # Each trial's position when sorted by class. Dealing these out in turn stratifies the folds.
    rank_by_class = np.argsort(np.argsort(codes, kind="stable"))
    return np.asarray(rank_by_class % _N_INNER_FOLDS)
