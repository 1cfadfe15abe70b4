"""The loaders of the competition datasets, on files in the published layouts."""

import threading
from functools import partial
from hashlib import sha256
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from bciexp import BciexpError
from bciexp.data.archive import File
from bciexp.data.download import RemoteFile, download
from bciexp.datasets import get_dataset
from bciexp.datasets.published import bci_competitions
from bciexp.paradigms import SSVEP
from tests import formats
from tests.formats import assert_impulses, assert_refused, load
from tests.support import run, spec

DATA = Path("data")
L, R, F = "left_hand", "right_hand", "feet"


def ivc(root, **options):
    formats.ivb_train(root, **options)
    formats.ivc_test(root, **options)


WRITERS = {
    "bcic4_1": formats.iv1,
    "bcic3_1": formats.iii1,
    "bcic3_4a": formats.iva,
    "bcic3_4b": formats.ivb_train,
    "bcic3_4c": ivc,
    "bnci2015_004": formats.bnci,
    "kalunga2016": formats.fif,
}
LABELS = {
    "bcic4_1": [F, F, L, F, L, L],
    "bcic3_1": ["finger", "tongue", "tongue", "finger", "tongue", "tongue", "finger"],
    "bcic3_4a": [R, F, F, R, F, R],
    "bcic3_4b": [L, F, F, L, F, L],
    "bcic3_4c": [L, F, F, L, F, L, L, F, F, L],
    "bnci2015_004": ["word", "sub", "nav", R, F, F, R, "nav", "sub", "word"],
    "kalunga2016": ["13", "21", "17"],
}


def assert_loads(name, root=DATA, **settings):
    X, y, metadata = load(name, root, window=(0, 1), **settings)
    assert y.tolist() == LABELS[name]
    assert_impulses(X, metadata)
    return metadata


def check(cli, name, *more):
    return cli("datasets", "check", name, "--data", DATA, *more)


def evaluate(name, evaluation):
    pipelines = {"plain": ["covariance", {"csp": {"n_filters": 2}}, "lda"]}
    experiment = spec(dataset=name, evaluation=evaluation, pipelines=pipelines)
    return run(experiment, data=DATA, offline=True)


@pytest.mark.parametrize("form", ["plain", "gzip", "zip", "the zip", "upper case", "nested"])
@pytest.mark.parametrize("name", WRITERS)
def test_an_impulse_lands_on_its_sample(name, form):
    WRITERS[name](DATA / "my downloads" / "BCI" if form == "nested" else DATA)
    root = DATA
    for path in formats.files(DATA):
        if form == "gzip":
            formats.gzipped(path)
        elif form == "upper case":
            path.rename(path.with_name(path.name.upper()))
    if form.endswith("zip") and form != "gzip":
        archive = formats.zipped(DATA, Path("packed/All.ZIP"), inside="folder/")
        root = archive if form == "the zip" else archive.parent
    assert not assert_loads(name, root).attrs["simulated"]


@pytest.mark.parametrize("name", list(WRITERS)[:5])
def test_ascii_gives_what_mat_gives(name):
    WRITERS[name](Path("mat"))
    DATA.mkdir()
    WRITERS[name](DATA, text=True)
    for path in DATA.rglob("*.txt"):
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    archive = formats.zipped(DATA, Path("ascii.zip"))
    assert_loads(name, archive)
    np.testing.assert_allclose(load(name, archive)[0], load(name, "mat")[0])


@pytest.mark.parametrize("name", ["bcic4_1", "bcic3_4a"])
def test_both_rates_in_one_folder(name):
    WRITERS[name](DATA, fs=1000)
    assert assert_loads(name).attrs["sfreq"] == 1000
    WRITERS[name](DATA)
    assert assert_loads(name).attrs["sfreq"] == 100
    assert assert_loads(name, rate=1000).attrs["sfreq"] == 1000


def test_ascii_at_1000_hz():
    formats.iv1(DATA, fs=1000, text=True, y=(1, -1))
    X, y, metadata = load("bcic4_1", DATA)
    assert y.tolist() == [F, L] and X.shape == (2, 59, 4000)
    assert_impulses(X, metadata)


def test_a_compressed_mat_file_and_a_struct_array():
    path = formats.bnci(DATA, as_cell=False)
    savemat(path, {"data": loadmat(path)["data"]}, do_compression=True)
    assert assert_loads("bnci2015_004")["session"].tolist() == [1] * 5 + [2] * 5


def test_pauses_divide_a_day_into_runs():
    formats.bnci(DATA, "C", days=[(1, 2, 3, 4, 5, 1, 2), (1, 2, 3, 4, 5)])
    X, _, metadata = load("bnci2015_004", DATA)
    assert X.shape == (12, 30, 7 * 256)
    assert metadata["run"].tolist() == [1] * 5 + [2] * 2 + [1] * 5


def test_each_subject_has_its_own_pair_and_artificial_ones_are_apart():
    for subject in "abc":
        formats.iv1(DATA, subject, y=(1, -1) * 5)
    formats.iv1_evaluation(DATA)
    results = evaluate("bcic4_1", "within_subject")
    labels = results.predictions.groupby("subject")["label"].agg(set).to_dict()
    assert labels == {"a": {L, F}, "b": {L, R}, "c": {L, R}}
    scores = results.scores.groupby("subject")
    assert scores["simulated"].all().to_dict() == {"a": False, "b": False, "c": True}
    real = scores["accuracy"].mean()[["a", "b"]].mean()
    assert results.summary["accuracy_real"].item() == pytest.approx(real)


@pytest.mark.parametrize(("name", "tested"), [("bcic3_1", 3), ("bcic3_4a", 2), ("bcic3_4c", 4)])
def test_holdout_tests_on_the_true_labels(name, tested):
    WRITERS[name](DATA)
    assert evaluate(name, "holdout").predictions["label"].tolist() == LABELS[name][-tested:]


@pytest.mark.parametrize(("name", "kept"), [("bcic3_1", 4), ("bcic3_4a", 4), ("bcic3_4c", 6)])
def test_without_true_labels_only_training_trials_are_used(name, kept, cli):
    WRITERS[name](DATA)
    next(DATA.glob("true_labels*")).unlink()
    assert load(name, DATA)[1].tolist() == LABELS[name][:kept]
    assert "only training trials" in check(cli, name).stdout


def test_ascii_test_trials_may_be_marked_0():
    formats.iva(DATA, text=True, hidden=0)
    assert assert_loads("bcic3_4a")["part"].tolist() == ["train"] * 4 + ["test"] * 2


def test_rest_is_a_class_of_the_test_part():
    ivc(DATA)
    X, y, metadata = load("bcic3_4c", DATA, classes=["left", "relax"])
    assert y[metadata["part"] == "test"].tolist() == ["rest", L, "rest", L]
    assert_impulses(X, metadata)


@pytest.mark.parametrize("place", ["IVc/true_labels.mat", "true_labels (1).mat"])
def test_label_files_of_the_same_name(place, cli):
    ivc(DATA)
    ivc_labels = (DATA / "true_labels.mat").read_bytes()
    formats.ivb_test(DATA)
    assert_refused(check(cli, "bcic3_4c"), "true_labels.mat", "like IVb's", "Get IVc's")
    formats.put(DATA / place, ivc_labels)
    formats.iii1(DATA / "ecog")
    formats.put(DATA / "true_labels.txt", "1\nNaN\n" * 100)
    for name in ("bcic3_4c", "bcic3_4b", "bcic3_1"):
        assert_loads(name)


def test_another_subjects_labels_are_refused(cli):
    formats.iva(DATA)
    formats.save(DATA / "true_labels_aa.mat", true_y=formats.row([2, 1, 1, 2, 1, 2]))
    assert_refused(check(cli, "bcic3_4a"), "true_labels_aa.mat", "another subject")


@pytest.mark.parametrize("name", WRITERS)
def test_a_short_file_is_refused(name, cli):
    WRITERS[name](DATA)
    path = max(formats.files(DATA), key=lambda path: path.stat().st_size)
    path.write_bytes(path.read_bytes()[:-2000])
    result = check(cli, name)
    assert_refused(result, path.name, "cut off", "ownload it again")
    assert result.stderr.count(path.name) == 1


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("bcic4_1", {"y": (1, 7, -1)}),
        ("bcic3_1", {"train": (1, 7)}),
        ("bcic3_4a", {"y": (1, 7, 2, 1, 2)}),
        ("bcic3_4b", {"y": (1, 7, -1)}),
        ("bnci2015_004", {"days": [(1, 7), (2, 3)]}),
    ],
)
def test_an_unknown_label_is_refused(name, options, cli):
    WRITERS[name](DATA, **options)
    assert_refused(check(cli, name), ".mat", "unknown label 7 for trial 2", "another dataset")


@pytest.mark.parametrize(
    ("name", "file", "write"),
    [
        ("bcic4_1", "BCICIV_calib_ds1a.mat", formats.iva),
        ("bcic4_1", "BCICIV_calib_ds1a.mat", formats.iv1_evaluation),
        ("bcic3_1", "Competition_train.mat", formats.iv1),
        ("bcic3_4a", "data_set_IVa_aa.mat", formats.ivb_train),
        ("bcic3_4b", "data_set_IVb_al_train.mat", formats.iv1),
        ("bcic3_4b", "data_set_IVb_al_train.mat", formats.iva),
        ("bnci2015_004", "A.mat", formats.iv1),
    ],
)
def test_a_file_of_another_dataset_is_refused(name, file, write, cli):
    formats.put(DATA / file, write(Path("other")).read_bytes())
    assert_refused(check(cli, name), file, "Is it a file of")


@pytest.mark.parametrize(
    "mrk",
    [
        formats.cell({"pos": 1.0}, {"pos": 2.0}),
        {"pos": formats.cell(formats.row([1, 2]), {"a": 1.0})},
        {"pos": formats.row([np.inf, np.inf])},
    ],
)
def test_markers_of_another_shape_are_refused(mrk, cli):
    path = formats.iv1(DATA)
    formats.save(path, cnt=loadmat(path)["cnt"], nfo=loadmat(path)["nfo"], mrk=mrk)
    assert_refused(check(cli, "bcic4_1"), path.name)


def test_a_damaged_file_does_not_hide_the_other_subjects(cli):
    formats.iv1(DATA, "b")
    formats.put(DATA / "BCICIV_calib_ds1a.mat", "<html>")
    result = check(cli, "bcic4_1", "--set", "rate=100")
    assert_refused(result, "ds1a.mat")
    assert "59" in result.stdout


def test_a_cut_off_archive_beside_whole_ones_is_named(cli, caplog):
    for subject in ("aa", "al"):
        formats.iva(Path("loose"), subject)
        archive = formats.zipped(Path("loose"), DATA / f"data_set_IVa_{subject}_mat.zip")
    archive.write_bytes(archive.read_bytes()[:-100])
    assert_loads("bcic3_4a")
    assert "data_set_IVa_al_mat.zip is not a whole zip archive" in caplog.text
    assert_refused(check(cli, "bcic3_4a"), archive.name, "Download it again")


def test_ascii_files_cut_between_lines(cli):
    signal = formats.iv1(DATA, text=True, y=(1, -1))
    assert "has 2 markers, where the published file has 200" in check(cli, "bcic4_1").stdout
    signal.write_text("".join(signal.read_text().splitlines(keepends=True)[:1000]))
    assert_refused(check(cli, "bcic4_1"), signal.name, "inside the trial")


@pytest.mark.parametrize(
    ("name", "site"),
    [("bcic3_4b", "bbci.de"), ("bcic3_4c", "bbci.de"), ("mtc_aic3_mi", "kaggle.com")],
)
def test_fetch_says_where_to_get_what_is_not_served(name, site, cli):
    assert not get_dataset(name, root=DATA).remote_files([], [])
    assert_refused(cli("datasets", "fetch", name, "--data", DATA), site, "put it in data")


@pytest.fixture
def site(tmp_path, monkeypatch):
    """The competition's site, as a folder served on loopback."""

    class Quiet(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = partial(Quiet, directory=tmp_path / "site")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        monkeypatch.setattr(bci_competitions, "SITE", f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield tmp_path / "site"
        server.shutdown()


@pytest.mark.parametrize(
    ("name", "subject"), [("bcic4_1", "a"), ("bcic3_1", "1"), ("bcic3_4a", "aa")]
)
def test_fetch_downloads_and_repairs(name, subject, site, cli):
    loose, signals = Path("loose"), site / "download/competition_iii"
    WRITERS[name](loose)
    for path in list(loose.glob("true_labels*")):
        folder = "tuebingen" if name == "bcic3_1" else "berlin_IVa"
        formats.put(site / "iii/results" / folder / path.name, path.read_bytes())
        path.unlink()
    if name == "bcic3_1":
        for path in map(formats.gzipped, formats.files(loose)):
            formats.put(signals / "tuebingen" / path.name, path.read_bytes())
    elif name == "bcic4_1":
        formats.zipped(loose, site / "download/competition_iv/BCICIV_1_mat.zip")
    else:
        formats.zipped(loose, signals / "berlin/100Hz/data_set_IVa_aa_mat.zip")
    fetch = ["datasets", "fetch", name, "--subjects", subject, "--data", DATA]
    assert cli(*fetch).returncode == 0
    assert_loads(name)
    assert "0 were downloaded" in cli(*fetch).stdout
    path = max(formats.files(DATA), key=lambda path: path.stat().st_size)
    path.write_bytes(path.read_bytes()[:-2000])
    assert "1 were downloaded" in cli(*fetch).stdout
    assert_loads(name)


def test_fetch_names_a_damaged_copy_that_hides_the_download(site, cli):
    content = formats.iv1(Path("loose")).read_bytes()
    formats.zipped(Path("loose"), site / "download/competition_iv/BCICIV_1_mat.zip")
    copy = formats.put(DATA / "BCICIV_calib_ds1a.mat", content[:-100])
    result = cli("datasets", "fetch", "bcic4_1", "--subjects", "a", "--data", DATA)
    assert_refused(result, copy.name, "Remove it")
    copy.unlink()
    assert_loads("bcic4_1")


def test_simulate_refuses_a_folder_with_files(cli):
    users_file = formats.put(DATA / "mine.txt", "kept")
    assert_refused(cli("datasets", "simulate", "bcic4_1", DATA), "data")
    assert formats.files(DATA) == [users_file]


def test_kalungas_recordings(kalunga):
    X, y, metadata = SSVEP(band=(5, 45)).get_data(get_dataset("kalunga2016", root=kalunga), [3])
    assert X.shape == (48, 8, 1024) and 0.5 < np.median(X.std(axis=-1)) < 50
    power = (np.abs(np.fft.rfft(X)) ** 2).sum(axis=1)[:, [4 * 13, 4 * 17, 4 * 21]]
    loudest = (power / power.mean(axis=0)).argmax(axis=1)
    assert np.mean(np.array(["13", "17", "21"])[loudest] == y) > 0.8
    assert set(metadata["run"]) == {1, 2}


def test_check_finds_kalungas_copied_run(kalunga, cli):
    result = cli("datasets", "check", "kalunga2016", "--data", kalunga, "--subjects", "3,7")
    assert result.returncode == 0
    assert "subject 3 session 1 run 2 and subject 7 session 1 run 1" in result.stdout


def test_a_download_with_a_checksum_replaces_the_old_file(site):
    formats.put(site / "a.edf", b"new")
    path = formats.put(DATA / "a.edf", b"old")
    remote = RemoteFile(
        f"{bci_competitions.SITE}/a.edf", path, sha256(b"new").hexdigest(), File(path)
    )
    assert not remote.is_intact()
    download([remote])
    assert remote.is_intact() and formats.files(DATA) == [path]


@pytest.mark.parametrize(("fs", "label_rate"), [(100, 100), (100, 1000), (1000, 100)])
def test_ivb_test_part_has_its_labelled_periods_and_cues_before_them(fs, label_rate):
    formats.ivb_train(DATA, fs=fs)
    formats.ivb_test(DATA, fs=fs, label_rate=label_rate)
    dataset = get_dataset("bcic3_4b", root=DATA, test_part=True)
    test_part = dataset.read(dataset.runs("al", ())[1])
    assert test_part.labels == [F, L, L, F] and test_part.cues == [fs * s for s in (2, 10, 18, 26)]
    seconds = [(start / fs, stop / fs, label) for start, stop, label in test_part.periods]
    assert seconds[:3] == [(2.5, 7.5, F), (8.5, 9.5, "rest"), (10.5, 15.5, L)]


def test_iv1_evaluation_part_takes_only_labels_that_fit_it():
    formats.iv1(DATA, "f")
    formats.iv1_evaluation(DATA, "f")

    def read(true_y):
        formats.save(DATA / "BCICIV_eval_ds1f_1000Hz_true_y.mat", true_y=np.c_[true_y])
        dataset = get_dataset("bcic4_1", root=DATA, test_part=True)
        return dataset.read(dataset.runs("f", ())[1])

    # A sample at 100 Hz needs all ten of its labels, and the labels may be a little longer.
    test_part = read([np.nan] * 1205 + [1] * 1000 + [0] * 820)
    assert list(test_part.periods) == [(121, 220, F), (221, 300, "rest")]
    assert (test_part.cues, test_part.labels) == ([21], [F])
    with pytest.raises(BciexpError, match=r"true_y\.mat has 5000 labels"):
        read([0] * 5000)
    with pytest.raises(BciexpError, match="unknown label 2 for sample 3000"):
        read([0] * 2999 + [2])


def test_kalungas_events_may_be_in_a_file_beside_the_run():
    import mne

    path = formats.fif(DATA)
    raw = mne.io.read_raw_fif(path, preload=True, verbose="error")
    events = mne.find_events(raw, verbose="error")
    raw.pick("eeg").save(path, overwrite=True, verbose="error")
    with pytest.raises(BciexpError, match="has no event from 1 to 4"):
        load("kalunga2016", DATA)
    mne.write_events(DATA / "subject01_run1-eve.fif", events, verbose="error")
    assert_loads("kalunga2016")


@pytest.mark.parametrize(
    ("name", "write_test_part"),
    [("bcic4_1", formats.iv1_evaluation), ("bcic3_4b", formats.ivb_test)],
)
def test_a_continuous_part_without_its_labels_is_warned_of(name, write_test_part, caplog):
    WRITERS[name](DATA)
    write_test_part(DATA)
    (DATA / "true_labels.mat").unlink(missing_ok=True)
    assert_loads(name, test_part=True)
    assert "no test part" in caplog.text
