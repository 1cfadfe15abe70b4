"""The samplers behind a study's proposals."""

from bciexp.tuning import proposals
from tests.support.searches import FILTERS, SVM, searching, subset, trials_of, tune


def test_a_reseeded_tpe_proposes_what_a_new_one_would(monkeypatch):
    # TPE draws its first 10 search trials at random, with a second generator.
    experiment = searching([*subset()[:2], FILTERS, SVM], 16, tuning={"sampler": "tpe"})
    made = []

    def counted(seed):
        made.append(seed)
        return proposals._tpe(seed)

    monkeypatch.setitem(proposals._SAMPLERS, "tpe", counted)
    reseeded = trials_of(tune(experiment, cache=False))
    assert len(made) == 1 and len(reseeded) == 16
    monkeypatch.setattr(
        proposals.Proposer, "_seeded", lambda _, name, seed: proposals._SAMPLERS[name](seed)
    )
    assert trials_of(tune(experiment, cache=False)).equals(reseeded) and len(made) > 15
