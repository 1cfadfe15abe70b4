"""What a user's step is handed when it is fitted."""

from bciexp.steps import LDA, Ridge, Step
from tests.support import assert_same_predictions, run, spec

FEATURES = ["covariance", "csp"]


def scored(*steps):
    return run(spec(pipelines={"mine": [*FEATURES, *steps]}))


def test_a_fit_that_passes_keywords_on_gets_the_groups_of_its_base_class():
    keywords = []

    class Forwarding(Ridge):
        def fit(self, X, y, **more):
            keywords.append(set(more))
            return super().fit(X, y, **more)

    assert_same_predictions(scored(Forwarding()), scored("ridge"), 1e-9)
    assert keywords and all(names == {"groups"} for names in keywords)


def test_groups_reach_fit_even_if_fit_transform_cannot_take_them():
    n_groups = []

    class Grouped(Step):
        takes = ("features",)

        def fit(self, X, y, groups=None):
            n_groups.append(len(set(groups)))
            return self

        def transform(self, X):
            return X

        def fit_transform(self, X, y):
            return self.fit(X, y).transform(X)

    assert_same_predictions(scored(Grouped(), "lda"), scored("lda"), 1e-9)
    assert set(n_groups) == {2}


def test_a_classifier_may_have_an_attribute_named_curves():
    class Plotting(LDA):
        def fit(self, X, y):
            self.curves = [1, 2]
            return super().fit(X, y)

    assert_same_predictions(scored(Plotting()), scored("lda"), 1e-9)
