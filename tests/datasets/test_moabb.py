"""MOABB's datasets in bciexp, and ours in MOABB."""

import os
import socket
from pathlib import Path

import numpy as np
import pytest

from bciexp import BciexpError
from bciexp.datasets import from_arrays, get_dataset, to_moabb
from bciexp.paradigms import ERP, SSVEP, MotorImagery
from bciexp.paradigms.chronology import time_order
from bciexp.paradigms.run_summary import summarise_run
from tests import formats
from tests.support import run, spec

pytestmark = pytest.mark.filterwarnings("ignore:::moabb", "ignore:::mne")

DATA = Path("data")
FAKE = {"n_subjects": 2, "n_sessions": 2, "n_runs": 1, "n_events": 12, "duration": 60}


@pytest.fixture(autouse=True)
def _home_stays_empty(tmp_path, monkeypatch):
    import moabb.datasets  # noqa: F401  (Matplotlib makes its folders on import)

    home = tmp_path / "home"
    home.mkdir()
    monkeypatch.setenv("HOME", str(home))
    for name in [name for name in os.environ if name.startswith(("MNE_", "_MNE_", "MOABB_"))]:
        monkeypatch.delenv(name)
    yield
    assert not list(home.rglob("*"))


@pytest.fixture
def server(monkeypatch):
    """A loopback port that stands in for PhysioNet, and accepts nothing."""
    from moabb.datasets import physionet_mi

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        url = f"http://127.0.0.1:{server.getsockname()[1]}/files/eegmmidb/1.0.0/"
        monkeypatch.setattr(physionet_mi, "BASE_URL", url)
        yield
        with pytest.raises(BlockingIOError):
            server.accept()


def test_a_fake_dataset_gives_moabbs_own_trials():
    from moabb.datasets.fake import FakeDataset

    dataset = get_dataset("MOABB:fakedataset", options=FAKE)
    X, y, metadata = MotorImagery(band=None, window=(0, 3)).get_data(dataset, [2])
    raw = FakeDataset(seed=0, **FAKE)._get_single_subject_data(2)["0"]["0"]
    *signals, triggers = raw.get_data()
    cues = np.flatnonzero(triggers)
    np.testing.assert_allclose(X[:12], [1e6 * np.array(signals)[:, c : c + 384] for c in cues])
    assert y[:12].tolist() == [f"fake{code:g}" for code in triggers[cues]]
    assert len(X) == 24 and metadata.attrs["simulated"]


def test_a_fake_dataset_runs():
    results = run(spec(dataset={"name": "moabb:FakeDataset", "options": FAKE}), offline=True)
    assert len(results.predictions) == 48 and results.scores["simulated"].all()


def test_wrong_names_and_options():
    with pytest.raises(BciexpError, match="Did you mean 'PhysionetMI'"):
        get_dataset("moabb:PhysionetM")
    with pytest.raises(BciexpError, match="not imagery, SSVEP or P300"):
        get_dataset("moabb:FakeDataset", options={"paradigm": "cvep"})


def test_physionet_through_moabb_equals_our_loader(physionet, server, monkeypatch):
    folder = DATA / "MNE-eegbci-data/files/eegmmidb/1.0.0"
    folder.parent.mkdir(parents=True)
    folder.symlink_to(physionet)
    monkeypatch.setenv("MNE_DATASETS_EEGBCI_PATH", "elsewhere")
    paradigm = MotorImagery(classes=["left_hand", "right_hand"], band=None, window=(0, 3))
    X, y, metadata = paradigm.get_data(get_dataset("moabb:PhysionetMI", root=DATA), [1])
    ours = paradigm.get_data(get_dataset("physionet", root=physionet), [1])
    np.testing.assert_allclose(X, ours[0], atol=1e-6)
    assert y.tolist() == ours[1].tolist()
    assert metadata.attrs["channels"] == ours[2].attrs["channels"]
    assert os.environ["MNE_DATASETS_EEGBCI_PATH"] == "elsewhere" and "MNE_DATA" not in os.environ


@pytest.mark.parametrize("root", [DATA, Path("absent"), None])
def test_reading_never_downloads(root, server):
    DATA.mkdir()
    with pytest.raises(BciexpError, match=r"not here.*datasets fetch moabb:PhysionetMI"):
        MotorImagery().get_data(get_dataset("moabb:PhysionetMI", root=root), [1])


@pytest.mark.parametrize(
    ("name", "write"),
    [("bcic3_4a", formats.iva), ("bcic3_1", formats.iii1), ("bcic4_1", formats.iv1)],
)
def test_moabbs_imagery_paradigm_cuts_our_trials(name, write):
    from moabb import paradigms

    write(DATA)
    dataset = get_dataset(name, root=DATA)
    X, y, _ = paradigms.MotorImagery(n_classes=2).get_data(to_moabb(dataset))
    ours, labels, _ = MotorImagery(window=dataset.window, causal=False).get_data(dataset)
    assert y.tolist() == labels.tolist()
    middle = slice(ours.shape[-1] // 20, ours.shape[-1] // 2)  # cut trials' edges are padded apart
    np.testing.assert_allclose(X[..., middle], ours[..., middle], atol=1)


def test_moabbs_ssvep_paradigm_gets_frequencies():
    from moabb import paradigms

    formats.mtc(DATA, {("SSVEP", "train", "S1", 1): formats.mtc_session("SSVEP", 0)})
    dataset = get_dataset("mtc_aic3_ssvep", root=DATA)
    _, y, _ = paradigms.SSVEP(n_classes=4).get_data(to_moabb(dataset))
    assert list(map(float, y)) == [dataset.frequencies[c] for c in SSVEP().get_data(dataset)[1]]


def test_a_moabb_evaluation(tmp_path):
    from moabb.evaluations import CrossSubjectEvaluation
    from moabb.paradigms import LeftRightImagery
    from sklearn.pipeline import make_pipeline

    from bciexp.steps import CSP, LDA, Covariance

    ours = get_dataset("simulated_mi", n_subjects=2, n_channels=8, trials=10, effect=0.9)
    evaluation = CrossSubjectEvaluation(
        paradigm=LeftRightImagery(), datasets=[to_moabb(ours)], hdf5_path=str(tmp_path / "results")
    )
    scores = evaluation.process({"csp": make_pipeline(Covariance(), CSP(), LDA())})
    assert scores["subject"].nunique() == 2 and scores["score"].mean() > 0.7


def test_moabb_keeps_two_datasets_of_one_name_apart(tmp_path):
    from moabb.evaluations import WithinSessionEvaluation
    from moabb.paradigms import LeftRightImagery
    from sklearn.pipeline import make_pipeline

    from bciexp.steps import CSP, LDA, Covariance

    def score(effect):
        ours = get_dataset("simulated_mi", n_subjects=1, sessions=1, n_channels=8, effect=effect)
        evaluation = WithinSessionEvaluation(
            paradigm=LeftRightImagery(), datasets=[to_moabb(ours)], hdf5_path=str(tmp_path / "kept")
        )
        return evaluation.process({"csp": make_pipeline(Covariance(), CSP(), LDA())})[
            "score"
        ].mean()

    assert score(0.9) > 0.95 and score(0) < 0.8


@pytest.mark.parametrize("interval", [[0, 1], [-0.25, 0.75], [0.25, 1]])
def test_a_p300_dataset_gives_moabbs_epochs(interval, monkeypatch):
    from moabb import paradigms
    from moabb.datasets.fake import FakeDataset

    made = FakeDataset.__init__
    monkeypatch.setattr(
        FakeDataset,
        "__init__",
        lambda self, **k: made(self, **k) or setattr(self, "interval", interval),
    )
    options = FAKE | {"paradigm": "p300", "event_list": ["Target", "NonTarget"], "n_sessions": 1}
    dataset = get_dataset("moabb:FakeDataset", options=options)
    theirs, labels, _ = paradigms.P300().get_data(FakeDataset(seed=0, **options), [1])
    X, y, metadata = ERP(causal=False).get_data(dataset, 1)
    assert y.tolist() == [label.lower() for label in labels]
    assert metadata.attrs["tmin"] == interval[0]
    assert ERP().resolved(dataset).classes == ["nontarget", "target"]
    np.testing.assert_allclose(X[1:-1], theirs[1:-1, :, :-1], atol=0.1)


def test_moabbs_p300_paradigm_cuts_our_epochs():
    from moabb import paradigms

    dataset = get_dataset("simulated_erp", n_subjects=1, runs_per_session=1)
    X, y, _ = paradigms.P300().get_data(to_moabb(dataset))
    ours, labels, _ = ERP(causal=False).get_data(dataset)
    assert [label.lower() for label in y] == labels.tolist()
    np.testing.assert_allclose(X[..., : ours.shape[-1]], ours, atol=0.1)


def test_trials_that_moabb_rejects_are_left_out(monkeypatch, caplog):
    from moabb import paradigms
    from moabb.datasets.fake import FakeDataset

    generate = FakeDataset._generate_raw

    def with_artefacts(dataset, *arguments):
        raw = generate(dataset, *arguments)
        raw.annotations.append(
            [5.5, 13.3, 19.0, 42], [0.1, 0.1, 7, 1], [*["BAD_artifact"] * 3, "x"]
        )
        return raw

    monkeypatch.setattr(FakeDataset, "_generate_raw", with_artefacts)
    theirs, labels, _ = paradigms.MotorImagery().get_data(FakeDataset(seed=0, **FAKE), [1])
    caplog.set_level("INFO", "bciexp")
    paradigm = MotorImagery(window=(0, 3), causal=False)
    X, y, _ = paradigm.get_data(get_dataset("moabb:FakeDataset", options=FAKE), 1)
    assert len(y) == 16 and y.tolist() == labels.tolist()
    np.testing.assert_allclose(X[1:5], theirs[1:5, :, :-1], atol=0.1)
    assert "8 trials left out, marked as rejected" in caplog.text
    kept = get_dataset("moabb:FakeDataset", options=FAKE, bad_trials="keep")
    assert len(paradigm.get_data(kept, 1)[1]) == 24


def test_channels_that_are_marked_or_hold_the_trigger_are_left_out(monkeypatch):
    from moabb.datasets.fake import FakeDataset

    generate = FakeDataset._generate_raw

    def with_faults(dataset, *arguments):
        raw = generate(dataset, *arguments)
        raw.info["bads"] = ["C3"]
        raw[1] = raw.get_data(1) + 1e-2 * raw.get_data(3)
        return raw

    monkeypatch.setattr(FakeDataset, "_generate_raw", with_faults)
    for choice, channels in (("drop", ["C4"]), ("keep", ["C3", "Cz", "C4"])):
        options = FAKE | {"n_events": 18}
        dataset = get_dataset("moabb:FakeDataset", options=options, bad_channels=choice)
        assert MotorImagery().get_data(dataset, 1)[2].attrs["channels"] == channels


@pytest.mark.parametrize(
    ("name", "cure"), [("BNCI2015_004", "bnci2015_004"), ("BNCI2003_004", "bcic3_4a")]
)
def test_datasets_that_moabb_misreads_are_refused(name, cure):
    with pytest.raises(BciexpError, match=f"Use {cure}"):
        get_dataset(f"moabb:{name}")


def test_physionets_runs_are_in_the_order_of_recording(physionet, server):
    folder = DATA / "MNE-eegbci-data/files/eegmmidb/1.0.0"
    folder.parent.mkdir(parents=True)
    folder.symlink_to(physionet)
    dataset = get_dataset("moabb:PhysionetMI", root=DATA)
    paradigm = MotorImagery(classes=["left_hand", "feet"]).resolved(dataset)
    summaries = [summarise_run(dataset, run) for run in paradigm.runs(dataset, [1])]
    table = paradigm.trials(dataset, summaries).table
    by_run = table.iloc[time_order(table)].drop_duplicates("run")
    assert by_run["label"].tolist() == ["left_hand", "feet"] * 3


def test_kalunga_through_moabb_has_our_rate_and_our_unit(kalunga, monkeypatch):
    from moabb.datasets import Kalunga2016

    files = [str(path) for path in sorted(kalunga.glob("subject01_*"))]
    monkeypatch.setattr(Kalunga2016, "data_path", lambda *_, **__: files)
    DATA.mkdir()
    datasets = [
        {"name": "moabb:Kalunga2016", "root": DATA, "subjects": 1},
        {"name": "kalunga2016", "root": kalunga, "subjects": 1, "window": [2, 4]},
    ]
    experiment = spec(dataset=datasets, evaluation="within_subject", pipelines=["cca"])
    results = run(experiment | {"controls": ["before_cue"]}, offline=True)
    assert results.summary["itr"].nunique() == 1 == results.controls["score"].round(6).nunique()
    theirs = SSVEP().get_data(get_dataset("moabb:Kalunga2016", root=DATA), 1)[0]
    ours = SSVEP(window=(2, 4)).get_data(get_dataset("kalunga2016", root=kalunga), 1)[0]
    np.testing.assert_allclose(theirs, ours, atol=1e-9)


def test_a_size_that_no_eeg_has_is_noted(caplog):
    MotorImagery().get_data(get_dataset("moabb:FakeDataset", options=FAKE, unit="uV"), 1)
    assert "likely in V: set `unit: V`" in caplog.text


@pytest.fixture
def figshare(monkeypatch):
    """Its answer for every dataset. A question that is asked offline is refused before it."""
    from moabb.datasets import download

    def ask(method, url, *_, **__):
        socket.getaddrinfo("127.0.0.1", 0)
        return [{"name": "a.mat", "id": 7, "supplied_md5": "0"}] if "page=1&" in url else []

    monkeypatch.setattr(download, "fs_issue_request", ask)
    yield download
    download.fs_get_file_list.cache_clear()


def test_stieger_opens_from_its_files_alone(figshare):
    from scipy.io import savemat

    rng, time = np.random.default_rng(0), np.arange(-200.0, 400)
    (folder := DATA / "MNE-Stieger2021-data").mkdir(parents=True)
    for name in ("S1_Session_10", "S1_Session_2", "S11_Session_1"):
        trials = [{"artifact": 0, "triallength": 4, "targetnumber": 1 + n % 4} for n in range(8)]
        columns = [(key, float) for key in trials[0]]
        content = {
            "SRATE": 100,
            "data": formats.cell(*rng.normal(0, 10, (8, 3, len(time)))),
            "time": formats.cell(*[time] * 8),
            "TrialData": np.array([tuple(trial.values()) for trial in trials], columns),
            "chaninfo": {"label": formats.cell("C3", "CZ", "C4"), "noisechan": np.empty(0)},
        }
        savemat(folder / f"{name}.mat", {"BCI": content})
    dataset = get_dataset("moabb:Stieger2021", root=DATA)
    X, _, metadata = MotorImagery(window=(0, 3)).get_data(dataset, 1)
    assert X.shape == (16, 3, 300) and metadata["session"].unique().tolist() == ["2", "10"]
    with pytest.raises(BciexpError, match=r"not here.*datasets fetch moabb:Stieger2021"):
        MotorImagery().get_data(dataset, 2)


def test_a_list_of_files_is_kept_by_fetch_and_its_lack_is_explained(figshare, monkeypatch):
    from moabb.datasets.fake import FakeDataset

    read = FakeDataset._get_single_subject_data
    monkeypatch.setattr(
        FakeDataset,
        "_get_single_subject_data",
        lambda self, subject: figshare.fs_get_file_list(1) and read(self, subject),
    )

    def opened():
        figshare.fs_get_file_list.cache_clear()
        return get_dataset("moabb:FakeDataset", root=DATA, options=FAKE)

    DATA.mkdir()
    with pytest.raises(BciexpError, match="asks the network first, even where the files are here"):
        MotorImagery().get_data(opened(), 1)
    opened().fetch([1], (), verify=True)
    assert len(MotorImagery().get_data(opened(), 2)[1]) == 24


def test_a_named_subject_does_not_take_the_number_of_another_in_moabb():
    X = np.random.default_rng(0).normal(0, 10, (8, 3, 128))
    dataset = from_arrays(X, ["a", "b"] * 4, sfreq=128, subjects=[2] * 4 + ["ann"] * 4)
    assert dataset.subjects() == [2, "ann"]
    assert to_moabb(dataset).subject_list == [1, 2]


def test_epochs_that_start_long_after_their_cues_all_reach_moabb():
    X = np.random.default_rng(0).normal(0, 10, (4, 3, 128))
    dataset = from_arrays(X, ["a", "b"] * 2, sfreq=128, tmin=2.0)
    raw = to_moabb(dataset).get_data()[1]["0"]["0"]
    assert list(raw.annotations.description) == ["a", "b", "a", "b"]
    start = round(raw.annotations.onset[0] * 128)  # MOABB moves it to the start of the interval
    np.testing.assert_allclose(raw.get_data()[:3, start : start + 128] * 1e6, X[0])
