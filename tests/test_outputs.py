"""No output of any command replaces anything but its own unedited output."""

import os
import shutil
from contextlib import chdir
from pathlib import Path
from typing import NamedTuple, get_type_hints

import pandas as pd
import pytest
import typer

from bciexp import BciexpError, load_model
from bciexp.cli import app
from bciexp.datasets.simulated.stand_in_files import write_stand_in
from tests.support import blank_files, fit, run, write
from tests.support.searches import FILTERS, tune
from tests.support.snapshots import snapshot
from tests.support.streams import FIXED, experiment, self_paced, write_csv


class Case(NamedTuple):
    """How to try one output.

    Attributes
    ----------
    line : the command, with ``{}`` for the path
    result : where an earlier command left a result
    inputs : paths that the command reads
    file : for a folder, a file that the command writes into it
    """

    line: str
    result: str
    inputs: list[str]
    file: str = ""


DATA = ["rec/P1.csv", "rec", "link/P2.csv", "rec/new", "hard.csv", "study.yaml"]
MODEL_AND_DATA = ["m", *DATA[:-1]]
STORE = "results/scores.csv"
OUTPUTS = {
    "init file": Case("init {} --from rec", "draft.yaml", DATA[:2]),
    "inspect out": Case("inspect study.yaml --out {}", "look", DATA, "inspect.html"),
    "run out": Case("run study.yaml --out {}", "results", DATA, "channels.csv"),
    "tune out": Case(
        "tune search.yaml --out {}", "tuned", [*DATA[:-1], "search.yaml"], "best.yaml"
    ),
    "report out": Case("report study --out {}", "results", DATA[:1], "scores.csv"),
    "fit model": Case("fit study.yaml --model {}", "other.model", DATA),
    "predict out": Case("predict m rec --out {}", "labels.csv", MODEL_AND_DATA),
    "replay out": Case("replay m rec --out {}", "replayed", MODEL_AND_DATA, "replay.csv"),
    "live record": Case("live m --stream cap --record {}", "session.xdf", ["m", "model.xdf"]),
    "datasets simulate folder": Case(
        "datasets simulate bcic3_4b {}", "stand-in", DATA[:2], "true_labels.mat"
    ),
    "run tracking": Case("run study.yaml --tracking {}", STORE, DATA),
    "tune tracking": Case("tune search.yaml --tracking {}", STORE, DATA),
    "fit tracking": Case("fit study.yaml --model new --tracking {}", STORE, DATA),
    "report tracking": Case("report study --tracking {}", STORE, DATA[:1]),
    "sync tracking": Case("sync --tracking {}", STORE, DATA[:1]),
    "ui tracking": Case("ui --tracking {}", STORE, DATA[:1]),
}
# The parameters that take text or a path, and name nothing that is written. `fetch` downloads into
# its `data`, which is the dataset's own folder.
NO_OUTPUTS = {
    "compare": "a b tracking",
    "init": "folder",
    "inspect": "file data overrides code",
    "run": "file data device scheduler overrides code",
    "tune": "file data device scheduler overrides code",
    "ui": "storage",
    "report": "name run",
    "fit": "file pipeline data device overrides code",
    "predict": "model source calibration events submission device code",
    "replay": "model source events to_lsl device code",
    "live": "model stream markers publish channels unit events device code",
    "pipelines": "code",
    "datasets show": "name data code",
    "datasets fetch": "name subjects classes data code",
    "datasets check": "name subjects classes data code",
    "datasets simulate": "name",
}
NUMBERS = [hint for kind in (bool, int, float) for hint in (kind, kind | None)]
WORK = [
    "bciexp.paradigms.paradigm.Paradigm.runs",
    "bciexp.draft.drafting.draft",
    "bciexp.models.inputs.open_input",
    "bciexp.online.lsl.configure",
    "bciexp.online.live.configure",
    "bciexp.tracking.sync.sync_store",
]


def text_parameters(command, path=()):
    hints = get_type_hints(command.callback) if command.callback else {}
    for name in (parameter.name for parameter in command.params):
        if hints[name] not in NUMBERS and name != "settings":
            yield " ".join([*path, name])
    for name, below in getattr(command, "commands", {}).items():
        yield from text_parameters(below, (*path, name))


def test_every_parameter_is_known_as_an_output_or_as_none():
    others = {f"{command} {name}" for command in NO_OUTPUTS for name in NO_OUTPUTS[command].split()}
    assert set(text_parameters(typer.main.get_command(app))) - others == set(OUTPUTS)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Recordings, experiments, and what every command but `live` makes of them."""
    with chdir(folder := tmp_path_factory.mktemp("project")), pytest.MonkeyPatch.context() as patch:
        patch.setenv("BCIEXP_CACHE", str(folder / "cache"))
        patch.setattr("bciexp.report.figures.gallery.as_files", blank_files)
        patch.setattr("bciexp.inspection.page._figures", lambda *_: [])
        Path("rec").mkdir()
        for subject in (1, 2, 3):
            write_csv(f"rec/P{subject}.csv", self_paced(subject))
        dataset = {"name": "files", "root": "rec", "pattern": "P{subject}.csv"}
        values = experiment(FIXED, dataset=dataset)
        search = {"pipelines": {"few": ["covariance", FILTERS, "lda"]}, "tuning": {"trials": 1}}
        run(write(values), out="results")
        tune(write(values | search, "search.yaml"), out="tuned")
        fit("study.yaml", path="m").save("other.model")
        for name in ("init file", "inspect out", "predict out", "replay out"):
            line = OUTPUTS[name].line.format(OUTPUTS[name].result)
            app(line.split(), standalone_mode=False)
        shutil.rmtree("cache/v1")
    return folder


@pytest.fixture
def project(original):
    shutil.copytree(original, ".", dirs_exist_ok=True)
    Path("link").symlink_to("rec")
    os.link("rec/P3.csv", "hard.csv")
    Path("model.xdf").symlink_to("m")
    Path("session.xdf").write_bytes(b"XDF:")


@pytest.mark.parametrize("name", OUTPUTS)
def test_an_input_a_users_file_and_an_edited_result_are_refused(name, project, cli, monkeypatch):
    for function in WORK:
        monkeypatch.setattr(function, lambda *_, **__: pytest.fail("the work has begun"))
    monkeypatch.setattr("bciexp.cli.launching.warm_up", lambda _: None)
    monkeypatch.setattr("bciexp.tracking.tracker.warm_up", lambda _: None)
    line, result, inputs, file = OUTPUTS[name]
    if result == "stand-in":
        write_stand_in("bcic3_4b", Path(result))
    mine = f"mine{Path(result).suffix}"
    Path(mine, file).parent.mkdir(parents=True, exist_ok=True)
    Path(mine, file).write_text("subject,remark\n1,tired\n")
    with Path(result, file).open("ab") as edited:
        edited.write(b"\n")
    Path("cache/v1").mkdir(parents=True, exist_ok=True)  # reading a user's files opens it
    before = snapshot()
    if name in ("run out", "tune out"):
        assert cli(*line.format(mine).split(), "--dry-run").returncode == 2
    for path in [*inputs, mine, result]:
        ended = cli(*line.format(path).split())
        assert ended.returncode == 2 and len(ended.stderr.splitlines()) == 1, (path, ended.stderr)
        assert Path(path).stem in ended.stderr and snapshot() == before, (path, ended.stderr)


def test_python_is_refused_alike(project):
    model, results = load_model("m"), run("study.yaml")
    calibrated = model.calibrate(self_paced(5).signals[:, :2000].reshape(6, 20, 100).swapaxes(0, 1))
    for path in ("other.model", "results/scores.csv", "tuned/best.yaml"):
        Path(path).write_bytes(Path(path).read_bytes() + b"\n")
    before = snapshot()
    for path in ("rec/P1.csv", "study.yaml", "other.model", "labels.csv"):
        for save in (model.save, calibrated.save, lambda at: fit("study.yaml", path=at)):
            with pytest.raises(BciexpError, match=path):
                save(path)
    for save in (results.save, lambda at: run("study.yaml", out=at)):
        with pytest.raises(BciexpError, match=r"overwrite results/scores\.csv"):
            save("results")
    with pytest.raises(BciexpError, match=r"overwrite tuned/best\.yaml"):
        tune("search.yaml", out="tuned")
    assert snapshot() == before
    calibrated.save("m")


@pytest.mark.slow
def test_every_command_can_be_typed_again(project, cli):
    write_stand_in("bcic3_4b", Path("stand-in"))
    for name, (line, result, _, file) in OUTPUTS.items():
        if name != "live record" and not name.endswith("tracking"):
            earlier = Path(result, file).stat().st_ino
            ended = cli(*line.format(result).split())
            assert ended.returncode == 0, ended.stderr
            assert Path(result, file).stat().st_ino != earlier, name
    assert len(pd.read_csv("labels.csv")) == 30 and not list(Path().rglob(".*"))


def test_the_working_directory_takes_outputs_even_if_it_holds_the_recordings(project, cli):
    with chdir("rec"):
        for _ in range(2):
            assert cli("predict", "../m", ".", "--out", "labels.txt").returncode == 0
        assert cli("predict", "../m", ".", "--out", "P1.csv").returncode == 2
