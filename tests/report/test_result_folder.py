"""A folder of results is one experiment's, all old or all new, and spares the user's files."""

import errno
import json
import logging
import os
import shutil
from itertools import count
from pathlib import Path

import pandas as pd
import pytest

from bciexp import BciexpError
from bciexp.atomic import recover
from bciexp.hashing import digest
from bciexp.outputs import LABELS, NotWritten
from bciexp.report.result_folder import ExperimentIdentity, check_results_folder, write_results
from tests.support import SMALL, run, spec, write_physionet
from tests.support.searches import FILTERS, searching, tune
from tests.support.snapshots import snapshot

pytestmark = pytest.mark.usefixtures("without_figures")
EXPERIMENT = {"name": "e", "dataset": {"name": "d"}, "shuffle_labels": False}
OLD = {"scores.csv": "old", "summary.tex": "old", "figures/time.svg": "old"}
NEW = {"scores.csv": "new", "report.html": "new", "figures/time.svg": "new"}


def save(files, folder="out"):
    write_results(folder, "run", {"experiment": EXPERIMENT, "data_fingerprint": ""}, files, dict)


def before_the_nth_rename(patch, number, act):
    rename, calls = Path.rename, count()

    def renamed(source, target):
        if next(calls) == number:
            act(source)
        return rename(source, target)

    patch.setattr(Path, "rename", renamed)


def is_killed_in(work):
    """Do the work in a child process, and say whether that ended by `os._exit` in the middle."""
    if not (child := os.fork()):
        try:
            work()
        finally:
            os._exit(0)
    return os.waitpid(child, 0)[1] != 0


def test_an_edited_experiment_replaces_its_results_and_nothing_else():
    run(spec(pipelines=["csp_lda", "ts_lr"]), out="out")
    mine = {"notes.csv": b"1", "figures/mine.svg": b"2", "best.yaml": b"3"}
    for name, content in mine.items():
        Path("out", name).write_bytes(content)
    assert Path("out/comparisons.tex").exists()
    run(spec(dataset=SMALL | {"subjects": "1-2"}, pipelines=["mdm"]), out="out")
    assert pd.read_csv("out/summary.csv")["pipeline"].tolist() == ["mdm"]
    listed = json.loads(Path("out/about.json").read_text())["files"]
    files = snapshot("out")
    assert files.keys() == {*listed, *mine, "about.json", "figures"}
    assert mine.items() <= files.items() and "comparisons.tex" not in files
    assert all(digest(files[name]) == mark for name, mark in listed.items())


@pytest.mark.parametrize("command", ["run", "tune"])
def test_an_edit_of_any_file_is_seen_before_the_work(command):
    experiment = searching(["covariance", FILTERS, "lda"], 2)
    experiment["pipelines"]["ts_lr"] = None
    experiment["dataset"] = [SMALL, SMALL | {"as": "b", "seed": 1}] if command == "run" else SMALL
    (run if command == "run" else tune)(experiment, out="out")
    files = list(Path("out").rglob("*.*"))
    assert len(files) > 5
    for file in files:
        content = file.read_bytes()
        file.write_bytes(content.replace(b"e", b"E", 1) + b"\n")
        with pytest.raises(BciexpError, match=file.name):
            check_results_folder("out", command)
        file.write_bytes(content)
    check_results_folder("out", command)


def test_another_experiments_results_are_kept():
    write_physionet("first"), write_physionet("second", seed=1)
    experiment = spec(name="a", dataset={"name": "physionet", "root": "first"})
    results, before = run(experiment, out="out"), snapshot("out")
    for change, cause in [
        ({"name": "b"}, "the experiment a"),
        ({"dataset": SMALL}, "a on physionet"),
        ({"dataset": {"name": "physionet", "root": "second"}}, "a on the recordings in first"),
        ({"shuffle_labels": True}, "a with the real labels"),
    ]:
        with pytest.raises(BciexpError, match=f"out holds the results of {cause}. Choose"):
            run(experiment | change, out="out")
        other = run(experiment | change)
        with pytest.raises(BciexpError, match=cause):
            other.save("out")
    with pytest.raises(BciexpError, match="holds the results of `bciexp run`"):
        tune(experiment | {"pipelines": {"few": ["covariance", FILTERS, "lda"]}}, out="out")
    assert snapshot("out") == before
    Path("first").rename("moved")
    run(experiment, data="moved", out="out")
    more = [{"name": "physionet", "root": "moved"}, SMALL]
    identity = ExperimentIdentity.from_json(results.about["experiment"] | {"dataset": more})
    check_results_folder("out", "run", identity)


def test_what_a_release_did_not_list_is_kept_aside(caplog):
    caplog.set_level(logging.INFO, "bciexp")
    save(OLD)
    about = json.loads(Path("out/about.json").read_text())
    del about["checksum"], about["files"]["scores.csv"]
    Path("out/about.json").write_text(json.dumps(about))
    before = snapshot("out")
    Path("out/summary.tex").write_text("edited")
    with pytest.raises(BciexpError, match=r"overwrite out/summary\.tex"):
        check_results_folder("out", "run")
    Path("out/summary.tex").write_text("old")
    os.utime("out/about.json", (0, 0))
    with pytest.raises(BciexpError, match=r"overwrite out/scores\.csv"):
        check_results_folder("out", "run")
    os.utime("out/scores.csv", (0, 0))
    save(NEW), save(NEW)
    assert snapshot("out/earlier") == before and Path("out/scores.csv").read_text() == "new"
    assert caplog.text.count("kept in out/earlier") == 1


def test_a_list_of_files_reaches_nothing_outside_its_folder():
    Path("out").mkdir()
    Path("mine").write_text("mine")
    files = dict.fromkeys(["../mine", str(Path("mine").absolute())], digest(b"mine"))
    about = {"experiment": EXPERIMENT, "data_fingerprint": "", "files": files}
    Path("out/about.json").write_text(json.dumps(about))
    save(NEW)
    assert Path("mine").read_text() == "mine"


@pytest.mark.parametrize("fault", [KeyboardInterrupt, PermissionError])
def test_an_interrupt_or_a_locked_file_at_any_move_leaves_the_old_results(fault):
    def fail(path):
        raise fault(errno.EACCES, "Permission denied", str(path))

    save(OLD)
    before = snapshot("out")
    for number in range(len(OLD) + len(NEW) + 2):
        with pytest.MonkeyPatch.context() as patch:
            before_the_nth_rename(patch, number, fail)
            with pytest.raises(NotWritten if fault is PermissionError else fault):
                save(NEW)
        assert snapshot("out") == before


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_leaves_the_old_results():
    save(OLD)
    before = snapshot("out")
    with pytest.raises(NotWritten, match=r"No space left on device\. Nothing was replaced"):
        save(NEW | {"summary.csv": lambda _: Path("/dev/full").write_text("new")})
    assert snapshot("out") == before


@pytest.mark.skipif(not hasattr(os, "fork"), reason="kills a forked process")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_kill_at_any_move_mixes_nothing_and_the_next_command_undoes_it(monkeypatch):
    def killed_save():
        before_the_nth_rename(monkeypatch, number, lambda _: os._exit(9))
        save(NEW)

    save(OLD), save(NEW, "new")
    old, new = snapshot("out"), snapshot("new")
    for number in count():
        if not is_killed_in(killed_save):
            break
        visible = {k: v for k, v in snapshot("out").items() if not k.startswith(".")}.items()
        assert visible <= old.items() or visible <= new.items()
        assert Path("out/about.json").exists() == (number == 0)
        shutil.copytree("out", "edited", dirs_exist_ok=False)
        Path("edited/scores.csv").write_text("mine")
        recover(Path("edited"))
        assert Path("edited/scores.csv").read_text() == "mine"
        shutil.rmtree("edited")
        check_results_folder("out", "run")
        assert snapshot("out") == old
    assert number == len(OLD) + len(NEW) + 2 and snapshot("out") == new


@pytest.mark.skipif(not hasattr(os, "fork"), reason="kills a forked process")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_draft_of_a_killed_process_is_swept_and_a_live_ones_stays():
    Path("mine.part").write_text("mine")
    assert is_killed_in(lambda: LABELS.write("a.csv", lambda _: os._exit(9)))
    assert len(list(Path().glob(".*.part"))) == 1
    LABELS.write("b.csv", lambda _: LABELS.write("c.csv", "c"))
    assert {path.name for path in Path().iterdir()} == {"b.csv", "c.csv", "mine.part", "cache"}


def test_a_second_writer_in_the_middle_of_a_swap_gives_way(monkeypatch):
    def second_writer(_):
        with pytest.raises(NotWritten, match="another command is writing there"):
            save({"summary.csv": "second"})

    before_the_nth_rename(monkeypatch, 1, second_writer)
    save(NEW)
    assert snapshot("out").keys() == {*NEW, "about.json", "figures"}


def test_a_fault_in_a_figure_costs_no_table(monkeypatch):
    run(out="out")
    monkeypatch.setattr("bciexp.report.figures.gallery.as_files", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run(spec(pipelines=["mdm"]), out="out")
    assert pd.read_csv("out/summary.csv")["pipeline"].tolist() == ["mdm"]
    assert not Path("out/report.html").exists() and not list(Path("out").rglob("*.svg"))
