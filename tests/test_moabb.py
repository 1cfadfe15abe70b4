"""MOABB's datasets in bciexp, and ours in MOABB."""

import os
import socket
from pathlib import Path

import numpy as np
import pytest

from bciexp import BciexpError
from bciexp.datasets import get_dataset, to_moabb
from bciexp.paradigms import SSVEP, MotorImagery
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
    X, y, metadata = MotorImagery(band=None).get_data(dataset, [2])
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
    with pytest.raises(BciexpError, match="not imagery or SSVEP"):
        get_dataset("moabb:FakeDataset", options={"paradigm": "p300"})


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
    ours, labels, _ = MotorImagery(band=(8, 32)).get_data(dataset)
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
