import re
from pathlib import Path

from tests.support import (
    spec,
    write,
)


def test_a_dry_run_fits_and_writes_nothing(cli):
    ended = cli("run", write(spec()), "--dry-run", "--jobs", 1, "--out", "out")
    assert "3 subjects, 120 trials" in ended.stdout and "3 folds" in ended.stdout
    assert [path.name for path in Path().iterdir()] == ["study.yaml"]


def counts(output):
    """The cells for search trials and fits, by pipeline."""
    rows = re.findall(
        r"^ *(\w+) .*? (\d+|for \S+ s)? +([\d,]+|-) +[\d.]+ \wB", output, re.MULTILINE
    )
    return {name: (trials, fits) for name, trials, fits in rows}


def test_it_counts_the_fits_of_searches_seeds_and_ensembles(cli):
    search = {"csp": {"n_filters": {"search": "choice", "of": [2, 4, 6]}}}
    pipelines = {
        "plain": {"preset": "csp_lda", "seeds": 2},
        "searched": ["covariance", search, "lda"],
        "vote": {"ensemble": ["searched", "ts_lr"]},
    }
    file = write(spec(pipelines=pipelines, tuning={"trials": 9, "inner_folds": 2}))
    # 3 folds. The search has 3 values to try, each on 2 inner folds of each fold.
    assert counts(cli("run", file, "--dry-run", "--jobs", 1).stdout) == {
        "plain": ("", "6"),
        "searched": ("3", "21"),
        "vote": ("", "3"),
    }
    assert counts(cli("tune", file, "--dry-run", "--jobs", 1).stdout) == {"searched": ("3", "6")}


def test_it_names_the_replay_and_the_controls(cli):
    ended = cli("run", write(spec(controls=True, replay=True)), "--dry-run", "--jobs", 1)
    assert "Causal pipelines are replayed too." in ended.stdout
    assert "The control motion will be skipped: no motion channels." in ended.stdout
