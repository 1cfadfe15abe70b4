"""A pipeline's spec, to and from the JSON that a record stores."""

from bciexp.spec.pipelines import INHERITED, read_pipeline, searches_in, substitute

SPANS = {"band": [8, 32], "window": [0, 2], "causal": True}
C = {"search": "log", "low": 0.1, "high": 10}
SEARCHED = SPANS | {
    "grid": True,
    "steps": [
        {"union": [{"steps": [{"welch": {}}]}, {"band": None, "steps": [{"welch": {}}]}]},
        {"search": "choice", "of": [None, {"svm": {"C": C}}]},
    ],
}


def test_it_writes_what_it_read():
    plain = SPANS | {"steps": [{"lda": {"shrinkage": None}}]}
    entry = SPANS | {"seeds": 2, "by": "stack", "folds": 3, "ensemble": {"a": plain, "b": SEARCHED}}
    ensemble = read_pipeline(entry)
    assert repr(ensemble.to_json()) == repr(entry)
    assert [member.is_searched for member in ensemble.members.values()] == [False, True]
    assert [chain.band for chain in ensemble.chains()] == [[8, 32], [8, 32], INHERITED, None]


def test_only_the_chosen_option_is_asked_for_its_searches():
    chain = read_pipeline(SEARCHED)
    assert len(list(searches_in(chain))) == 2
    assert len(substitute(chain, lambda search: search.options[0]).steps) == 1
    chosen = substitute(chain, lambda search: search.options[1] if search.options else 3)
    assert chosen.to_json()["steps"][1] == {"svm": {"C": 3}} and not chosen.is_searched


def test_a_stored_setting_that_is_called_search_is_no_search():
    entry = SPANS | {"steps": [{"Search": {}}, {"Selector": {"search": "forward"}}]}
    chain = read_pipeline(entry)
    assert not chain.is_searched and chain.to_json() == entry
