"""Linear discriminant analysis, against scikit-learn."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from bciexp import steps


@given(st.integers(0, 99), st.integers(2, 4), st.integers(1, 40), st.sampled_from([None, 0.3]))
def test_lda_is_scikit_learns(seed, n_classes, n_features, shrinkage):
    rng = np.random.default_rng(seed)
    y = np.concatenate([np.arange(2 * n_classes) // 2, rng.integers(n_classes, size=22)])
    X = rng.normal(size=(len(y), n_features)) + 0.5 * y[:, None] + 10
    X, new = np.hstack([X, X[:, :1], 0 * X[:, :1]]), rng.normal(10, 1, (9, n_features + 2))
    peer = LinearDiscriminantAnalysis("lsqr" if shrinkage else "svd", shrinkage).fit(X, y)
    ours = steps.LDA(shrinkage=shrinkage).fit(X, y)
    np.testing.assert_allclose(ours.predict_proba(new), peer.predict_proba(new), atol=1e-6)
    assert ours.predict(new).tolist() == peer.predict(new).tolist()
