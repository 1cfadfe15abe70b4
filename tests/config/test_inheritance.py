"""What a pipeline takes from the paradigm: in a written winner, and under ``--set``."""

import shlex

import pytest
import yaml

from bciexp.building.builder import runnable_entry
from bciexp.config.experiment import parse
from tests.support import fit, spec, write
from tests.support.searches import FILTERS, searching, tune

STEPS = ["covariance", "csp", "lda"]
UNION = [{"union": [{"band": [8, 12], "steps": STEPS[:2]}, STEPS[:2]]}, "lda"]
PINNED = {"band": [8, 32], "window": [0, 2], "causal": False, "steps": STEPS}


def parsed(entry, **paradigm):
    return parse(spec(pipelines={"mine": entry}, paradigm=paradigm), "x", None)[0]


def warnings_of(cli, pipelines, *overrides):
    flags = [part for override in overrides for part in ("--set", override)]
    ended = cli("run", write(spec(pipelines=pipelines)), "--dry-run", *flags)
    assert ended.returncode == 0, ended.stderr
    return [line for line in ended.stderr.splitlines() if "changes no pipeline" in line]


def test_a_winner_follows_the_paradigm():
    winners = tune(searching(["covariance", FILTERS, "lda"], 2), out="out")
    assert list(yaml.safe_load(winners.experiments["best.yaml"])["pipelines"]["mine"]) == ["steps"]
    overrides = ["paradigm.causal=true", "paradigm.window=[0,1]", "replay=false"]
    model = fit("out/best.yaml", overrides=overrides)
    assert model.causal and model.window == (0, 1)


@pytest.mark.parametrize(
    "entry",
    [
        {"band": None, "steps": STEPS},
        UNION,
        {"band": [4, 20], "steps": UNION},
        {"ensemble": {"own": {"band": [4, 8], "causal": True, "steps": STEPS}, "union": UNION}},
    ],
)
def test_a_written_entry_keeps_only_what_is_its_own(entry):
    experiment = parsed(entry)
    written = runnable_entry(experiment.pipelines[0], experiment.paradigm)
    for paradigm in ({}, {"band": [1, 40], "window": [1, 2], "causal": True}):
        ours, its = (parsed(own, **paradigm).pipelines[0] for own in (written, entry))
        assert ours.spec == its.spec


@pytest.mark.parametrize(
    "override",
    ["paradigm.causal=true", "Paradigm.BAND=[8,20]", "paradigm={window: [0, 1]}"],
)
def test_an_override_that_no_pipeline_follows_warns_with_a_cure_that_works(cli, override):
    [warning] = warnings_of(cli, {"mine": PINNED}, override)
    assert not warnings_of(cli, {"mine": PINNED}, override, shlex.split(warning)[-1])
    assert not warnings_of(cli, {"mine": PINNED, "csp_lda": None}, override)


def test_it_looks_into_branches_members_and_lengths(cli):
    assert not warnings_of(cli, {"mine": UNION}, "paradigm.band=[8,20]")
    lengths = {"mine": {"steps": STEPS, "lengths": [0.5]}}
    assert not warnings_of(cli, lengths, "paradigm.window=[1,2]")
    vote = {"mine": {"ensemble": {"a": PINNED, "b": PINNED | {"band": [4, 8]}}}}
    assert "branches or members" in warnings_of(cli, vote, "paradigm.causal=true")[0]


def test_fit_warns_of_the_one_pipeline_that_it_fits(caplog):
    experiment = spec(pipelines={"mine": PINNED, "csp_lda": None})
    fit(experiment, "mine", overrides=["paradigm.causal=true"])
    assert "--set pipelines.mine.causal=true" in caplog.text
