"""Pretrained networks, from folders of random weights that the tests save themselves."""

import json
import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pytest
import torch
from braindecode import models
from huggingface_hub import constants
from safetensors.torch import load_file
from scipy.signal import resample_poly

from bciexp import BciexpError, load_model
from bciexp.neural import Network
from bciexp.neural.architectures import TrialFormat
from bciexp.neural.intake import needs_of, plan_intake
from bciexp.pipeline.context import in_context
from tests.support import (
    CHANNELS,
    class_scores,
    fit,
    noise_dataset,
    run,
    spec,
    write,
    write_physionet,
)

TINY = {
    "CBraMod": {"n_layer": 1, "dim_feedforward": 8, "emb_dim": 4},
    "Labram": {"num_layers": 1, "mlp_ratio": 0.1},
    "EEGPT": {"depth": 1, "embed_dim": 8, "num_heads": 1, "chan_proj_type": "none"},
    "BIOT": {"num_layers": 1, "embed_dim": 8, "num_heads": 1},
    "EEGNet": {},
}


def saved(name="CBraMod", folder="weights", seed=0, **facts):
    torch.manual_seed(seed)
    usual = {"n_chans": 3, "n_times": 600, "n_outputs": 7}
    getattr(models, name)(**usual | facts, **TINY[name]).save_pretrained(folder)
    return folder


def named(names):
    return {"chs_info": [{"ch_name": name} for name in names], "n_chans": len(names)}


def fitted(name, channels=CHANNELS, seconds=2, **settings):
    """The network, some trials at 100 Hz, and what its model is given for them."""
    X = np.random.default_rng(0).normal(0, 20, (6, len(channels), int(100 * seconds)))
    facts = {"sfreq": 100, "channels": channels, "epochs": 1}
    network = Network(model=name, **facts | {"pretrained": "weights"} | settings)
    network.fit(X, np.arange(6) % 2)
    given = []
    network.module_.register_forward_pre_hook(lambda _, inputs: given.append(inputs[0].numpy()))
    assert network.predict_proba(X).shape == (6, 2)
    return network, X, given[0]


def assert_resampled(found, expected, up, down=1):
    """Away from the edges, where SciPy pads otherwise."""
    expected = resample_poly(expected, up, down, axis=-1)[..., : found.shape[-1]]
    np.testing.assert_allclose(
        found[..., 40:-40], expected[..., 40:-40], atol=0.01 * np.std(expected)
    )


@pytest.mark.parametrize("freeze", [True, False])
def test_it_gets_a_new_head_and_its_own_rate_and_unit(freeze):
    weights = load_file(Path(saved(), "model.safetensors"))
    network, X, given = fitted("CBraMod", seconds=2.5, freeze=freeze, schedule="constant")
    assert given.shape == (6, 6, 400)
    assert_resampled(given, X / 100, 2)
    own = network.module_.state_dict()
    moved = max((own[k] - v).abs().max() for k, v in weights.items() if "final_layer" not in k)
    # Adam's first step moves a weight by the learning rate.
    assert moved == pytest.approx(0 if freeze else 0.1 * network.learning_rate, rel=0.05)
    assert own["final_layer.1.weight"].shape == (2, 6 * 2 * 4)


def test_each_model_gets_the_channels_that_it_knows():
    saved("Labram", n_chans=128, n_times=1000)
    network, X, given = fitted("Labram", ["C3", "X1", "Cz"], freeze=True)
    assert_resampled(given, X[:, [0, 2]] / 100, 2)
    first = load_file("weights/model.safetensors")["temporal_embedding"][:, :3]
    assert torch.equal(network.module_.temporal_embedding, first)

    saved("EEGPT", **named(["O1", "O2", "Fz"]))
    network, X, given = fitted("EEGPT", ["C3", "Cz", "C4"])
    assert_resampled(given, (X - X.mean(axis=1, keepdims=True)) / 1000, 64, 25)
    own = network.module_.target_encoder.prepare_chan_ids(["C3", "CZ", "C4"])
    assert torch.equal(network.module_.chans_id, own), "and not those of the saved channels"

    saved("BIOT", n_chans=2)
    _, X, given = fitted("BIOT", ["T3", "Cz", "F7", "Fp1"])
    np.testing.assert_allclose(np.quantile(np.abs(given), 0.95, axis=-1), 1, rtol=1e-5)
    bipolar = X[:, [3, 2]] - X[:, [2, 0]]
    assert np.corrcoef(given[0, 1, ::2], bipolar[0, 1])[0, 1] > 0.999

    saved("EEGNet", **named(["Pz", "c3"]), sfreq=50)
    network, X, given = fitted("EEGNet", seconds=4, pretrained_unit="V", freeze=True)
    assert_resampled(given, X[:, [4, 0]] / 1e6, 1, 2)
    assert not network.module_.bnorm_temporal.running_mean.any(), "frozen statistics stay"


def test_what_is_not_as_it_was_pretrained_is_said():
    models.CBraMod(
        **TINY["CBraMod"] | {"n_layer": 2}, n_outputs=2, n_chans=2, n_times=200
    ).save_pretrained("weights")
    with pytest.warns(UserWarning, match=r"no use for the saved encoder\.layers\.1"):
        fitted("CBraMod", options={"n_layer": 1})
    mixing = TINY["EEGPT"] | {"chan_proj_type": "conv1d_constraint"}
    models.EEGPT(**mixing, **named(["C3", "C4"]), n_times=512, n_outputs=2).save_pretrained(
        "weights"
    )
    own = fitted("EEGPT", ["C3", "C4"], freeze=True)[0].module_.chan_proj
    assert not any(weight.requires_grad for weight in own.parameters())
    new = fitted("EEGPT", ["C4", "C3"], freeze=True)[0].module_.chan_proj
    assert all(weight.requires_grad for weight in new.parameters())
    with pytest.raises(BciexpError, match="interpolation does not give"):
        fitted("InterpolatedBIOT")
    with pytest.raises(BciexpError, match="weights/typo does not exist"):
        fitted("CBraMod", pretrained="weights/typo")


def test_a_study_is_keyed_by_its_weights_and_its_model_needs_no_folder():
    steps = [{"network": {"model": "CBraMod", "pretrained": saved(), "epochs": 1, "freeze": True}}]
    experiment = spec(dataset=noise_dataset(2), paradigm={"window": [0, 1]}, pipelines={"a": steps})
    first = run(experiment)
    assert not first.notes and run(experiment).about["n_reused"] == 2
    saved(seed=1)
    second = run(experiment)
    assert not second.about["n_reused"] and (class_scores(first) != class_scores(second)).any()

    model, X = fit(experiment, path="a.model"), np.random.default_rng(0).normal(size=(4, 6, 100))
    shutil.rmtree("weights")
    loaded = load_model("a.model")
    np.testing.assert_allclose(loaded.predict_scores(X), model.predict_scores(X), atol=1e-6)
    assert loaded.calibrate(X, ["a", "b"] * 2).predict(X).shape == (4,)


def test_weights_that_have_seen_the_dataset_are_refused(cli):
    Path(saved("EEGNet", **named(["C3"]), sfreq=160), "README.md").write_text("On EEGMMIDB.")
    pipelines = {
        name: [{"network": {"model": name, "pretrained": folder}}]
        for name, folder in (("EEGNet", "weights"), ("Labram", "other"), ("CBraMod", "other"))
    }
    saved(folder="other")
    dataset = {"name": "physionet", "root": str(write_physionet("data")), "subjects": "1-2"}
    told = cli("run", write(spec(dataset=dataset, pipelines=pipelines)), "--dry-run").stderr
    assert told.count("error: ") == 2 and "CBraMod" not in told
    assert "the published weights of Labram were pretrained on physionet" in told
    assert "the model card of weights names physionet" in told
    for seen, status in (["PhysionetMI"], 2), (["tuh"], 0):
        pipelines["EEGNet"][0]["network"]["pretrained_on"] = seen
        only = spec(dataset=dataset, pipelines={"EEGNet": pipelines["EEGNet"]})
        assert (ended := cli("run", write(only), "--dry-run")).returncode == status
    assert "EEGNet: the unit that weights takes is unknown" in ended.stderr


def test_what_a_model_leaves_out_is_listed_and_what_it_cannot_know_is_a_warning(cli):
    saved("EEGNet", n_chans=3, sfreq=160)
    saved("Labram", folder="labram", n_chans=128, n_times=1000)
    networks = {
        "a": {"model": "EEGNet", "pretrained": "weights", "pretrained_unit": "uV"},
        "b": {"model": "Labram", "pretrained": "labram", "pretrained_on": []},
    }
    pipelines = {name: [{"network": settings}] for name, settings in networks.items()}
    experiment = spec(dataset={"name": "physionet", "root": str(write_physionet("data"))})
    told = cli("run", write(experiment | {"pipelines": pipelines}), "--dry-run").stderr
    assert told.count("warning: ") == 1 and "warning: a: the weights do not name their" in told
    assert "b: the model takes whole patches of 1 s, so it does not see the last 0.5 s" in told
    aligned = experiment | {"pipelines": {"b": ["align", *pipelines["b"]]}}
    assert "no longer in microvolts" in cli("run", write(aligned), "--dry-run").stderr


def rewrite(**changes):
    file = Path("weights/config.json")
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))


@pytest.mark.parametrize(
    ("name", "damage", "cure"),
    [
        ("EEGNet", lambda: None, "They seem to be of CBraMod"),
        ("CBraMod", Path("weights/model.safetensors").unlink, "pickles, which can run code"),
        ("CBraMod", lambda: Path("weights/model.safetensors").write_text("x"), "is damaged"),
        ("CBraMod", lambda: rewrite(activation="os.system"), "os.system as its activation"),
        ("CBraMod", lambda: rewrite(n_layer=2), r"no weights that fit CBraMod's encoder.layers.1"),
        ("EEGNet", lambda: rewrite(**named(["C3", "T7"])), "needs T7, which these trials lack"),
        ("CBraMod", lambda: shutil.rmtree("weights"), "weights does not exist"),
    ],
)
def test_weights_that_do_not_fit_are_refused(name, damage, cure):
    saved(**named(CHANNELS))
    damage()
    with pytest.raises(BciexpError, match=cure):
        fitted(name)


def test_a_hub_id_is_downloaded_once_and_never_when_offline(monkeypatch):
    asked, folder = [], Path(saved(folder="served"))

    class Hub(BaseHTTPRequestHandler):
        def do_HEAD(self):
            asked.append(self.path)
            file = folder / self.path.rpartition("/")[2]
            content = file.read_bytes() if file.is_file() else b""
            self.send_response(200 if content else 404)
            headers = {"ETag": f'"{len(content)}"', "Content-Length": len(content)}
            headers |= {} if content else {"X-Error-Code": "EntryNotFound"}
            for name, value in (headers | {"X-Repo-Commit": "a" * 40}).items():
                self.send_header(name, value)
            self.end_headers()
            return content

        def do_GET(self):
            self.wfile.write(self.do_HEAD())

        def log_message(self, *_):
            pass

    (folder / "README.md").unlink()
    with HTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever).start()
        base = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setattr(constants, "ENDPOINT", base)
        template = base + "/{repo_id}/resolve/{revision}/{filename}"
        monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(Path("hub").absolute()))
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        steps = [{"network": {"model": "CBraMod", "pretrained": "lab/tiny", "epochs": 1}}]
        experiment = spec(dataset=noise_dataset(2), paradigm={"window": [0, 1]})
        experiment |= {"pipelines": {"a": steps}}
        try:
            with pytest.raises(BciexpError, match=r"network.pretrained: .*hf download lab/tiny"):
                run(experiment, offline=True)
            assert not asked
            assert not run(experiment).tracebacks and asked
            assert not [path for path in asked if path.endswith(".bin")]
            asked.clear()
            assert run(experiment, offline=True).about["n_reused"] == 2 and not asked
        finally:
            server.shutdown()


def test_models_by_name_train_or_say_what_they_need(monkeypatch):
    X, y = np.random.default_rng(0).normal(size=(4, 6, 240)), np.arange(4) % 2
    facts = {"epochs": 1, "sfreq": 160, "channels": CHANNELS}
    for name in ("CBraMod", "Labram"):
        network = Network(model=name, options=TINY[name], **facts).fit(X, y)
        assert network.predict(X).shape == (4,)
    facts["sfreq"] = 200
    Network(model="InterpolatedBIOT", options=TINY["BIOT"], **facts).fit(X, y)
    monkeypatch.setenv("REVE_POSITIONS_PATH", str(Path.cwd()))
    for name, need in (("REVE", "needs .*reve_positions.json"), ("SignalJEPA", "gives no class")):
        with in_context(offline=True), pytest.raises(BciexpError, match=need):
            Network(model=name, **facts).fit(X, y)
    with pytest.raises(BciexpError, match=r"at least 1 s, not 0\.8 s"):
        plan_intake(needs_of("CBraMod"), {}, {}, TrialFormat((6, 80), 100, CHANNELS))
