"""The tutorial, and the guide to a method of one's own, followed word for word."""

import re
import subprocess
from pathlib import Path

import pandas as pd
import pytest
import requests

from tests.manual import Command, Named, Save, Shown, actions, tutorial
from tests.support import BCIEXP, ROOT, free_port, logged, started

NUMBER = r"\d+(?:\.\d+)?"


def is_close(shown, actual):
    """Within 2%, or within 2 in the last decimal place."""
    decimals = len(shown.partition(".")[2])
    last_place = 10**-decimals if decimals else 0
    return float(actual) == pytest.approx(float(shown), rel=0.02, abs=2.01 * last_place)


def in_one_line(text):
    return " ".join(text.replace("─", "").split())


def first_missing(excerpt, text):
    """The first passage of an excerpt that a text lacks. `...` parts the passages.

    Line breaks do not count, and a time in milliseconds stands for any time.
    """
    text, position = in_one_line(text), 0
    for passage in map(in_one_line, excerpt.split("...")):
        pattern, numbers = "", []
        for part in re.split(rf"({NUMBER}(?: ms)?)", passage):
            if re.fullmatch(NUMBER, part):
                pattern += f"({NUMBER})"
                numbers.append(part)
            else:
                pattern += (
                    f"{NUMBER} m?s" if re.fullmatch(f"{NUMBER} ms", part) else re.escape(part)
                )
        matches = re.compile(pattern).finditer(text, position)
        found = next((m for m in matches if all(map(is_close, numbers, m.groups()))), None)
        if found is None:
            return passage
        position = found.end()
    return None


def test_an_excerpt_may_differ_in_times_and_last_digits_only():
    output = "4 subjects\ncsp_lda  0.912  1.2 s\nmore\nThe end."
    assert first_missing("4\nsubjects csp_lda 0.911 549 ms\n...\nThe end.", output) is None
    for wrong in ("5 subjects", "csp_lda 0.811", "ts_lr 0.912", "The end. ... 4 subjects"):
        assert first_missing(wrong, output)


def assert_the_ui_lists(pipelines):
    with started(*BCIEXP, "ui", "--port", str(free_port()), stdout=subprocess.PIPE) as ui:
        base = next(line for line in ui.stdout if "http://" in line).strip().rstrip("/")
        query = {"experiment_ids": ["1"]}
        answer = requests.post(f"{base}/api/2.0/mlflow/runs/search", json=query, timeout=60)
    assert {run["info"]["run_name"] for run in answer.json()["runs"]} == pipelines


def follow(page_actions, cli):
    """Do what a page says, and return the commands that it used."""
    output, commands = "", set()
    for action in page_actions:
        match action:
            case Save(name, text):
                Path(name).write_text(text, encoding="utf-8")
            case Command(["bciexp", "ui"]):
                assert_the_ui_lists({"logvar_lda", "csp_lda", "aligned_csp_lda"})
            case Command(["bciexp", *arguments]):
                ended = cli(*arguments)
                output = ended.stderr + ended.stdout
                assert ended.returncode == 0, output
                commands.add(arguments[0])
            case Shown(excerpt, file):
                text = Path(file).read_text(encoding="utf-8") if file else output
                assert first_missing(excerpt, text) is None, text
            case Named(file):
                assert Path(file).stat().st_size
            case _:
                pytest.fail(f"the test cannot follow {action}")
    return commands


@pytest.mark.slow
def test_the_tutorial_does_what_it_says(cli):
    commands = follow(tutorial(), cli)
    assert commands == {"datasets", "init", "inspect", "run", "tune", "fit", "predict", "replay"}
    header, *rows = Path("labels.csv").read_text().splitlines()
    assert header.endswith(",in_training") and all(row.endswith(",False") for row in rows)


@pytest.mark.slow
def test_a_network_of_ones_own_is_searched_ablated_compared_and_fitted_again_only_if_edited(cli):
    follow(actions((ROOT / "docs/how-to/develop-a-method.md").read_text()), cli)
    monday, tuesday, wednesday = (
        pd.read_csv(f"{day}/summary.csv", index_col="pipeline")["fit_s"]
        for day in ("monday", "tuesday", "wednesday")
    )
    # A fold that is fitted again takes another time.
    assert tuesday.drop("ts_lr").equals(monday)
    assert set(tuesday.index[tuesday != wednesday]) == {"mine", "no_recentring"}
    assert pd.read_csv("monday/comparisons.csv")["first"].tolist() == ["mine", "mine"]
    assert pd.read_csv("monday/search.csv").filter(like="width").nunique().tolist() == [2]
    assert "trained TinyNet" in Path("monday/methods.txt").read_text()
    assert [name for name, _ in logged()].count("mine") == 2  # Tuesday continued Monday's run
    texts = {file.read_text() for file in Path("mlruns").rglob("code/layers.py")}
    assert len(texts) == 2 and Path("layers.py").read_text() in texts
