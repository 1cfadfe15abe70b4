"""Saving a model, and loading it again or refusing to."""

import io
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.ensemble import RandomForestClassifier, VotingClassifier
from sklearn.pipeline import make_pipeline

from bciexp import BciexpError, load_model
from bciexp import steps as built_in
from bciexp.migrations.model_files import MODEL_FORMAT
from bciexp.neural import Network
from bciexp.neural.modules import LogVariance
from bciexp.steps.presets import PRESETS
from tests.support import (
    fit,
    spec,
)
from tests.support.estimators import Spy
from tests.support.experiments import FOR_FLICKER, quick
from tests.support.models import TINY, raw_trials

SSVEP = {"name": "simulated_ssvep", "n_subjects": 2, "sessions": 1, "trials": 3}


@pytest.mark.slow
def test_every_preset_gives_in_a_new_process_what_it_gave_in_memory():
    pipelines = quick({name: name for name in PRESETS}) | {
        "forest": ["covariance", "csp", RandomForestClassifier(5)],
        "pieces": [{"histogram_channels": {"n": 5}}, "ica", {"windows": {"length": 1}}, "trca"],
    }
    expected = {}
    for name, pipeline in pipelines.items():
        dataset = SSVEP if name in FOR_FLICKER else TINY
        experiment = spec(dataset=dataset, pipelines={name: pipeline}, tuning={"trials": 2})
        model = fit(experiment, path=f"{name}.model")
        X = raw_trials(dataset, 1, model.window)[0]
        np.save(f"{name}.npy", X)
        expected[name] = model.predict_scores(X, adapt=True)
        assert model.about["measured"]["latency_s"] > 0
    code = (
        "import sys, numpy as np, bciexp, torch._dynamo, braindecode.models, skops.io\n"
        "sys.addaudithook(lambda event, _: event == 'pickle.find_class' and sys.exit(9))\n"
        "np.savez('found', **{name: bciexp.load_model(f'{name}.model')"
        ".predict_scores(np.load(f'{name}.npy'), adapt=True) for name in sys.argv[1:]})"
    )
    subprocess.run([sys.executable, "-c", code, *pipelines], check=True)
    with np.load("found.npz") as found:
        for name in pipelines:
            np.testing.assert_allclose(found[name], expected[name], atol=1e-5, err_msg=name)


@pytest.mark.parametrize("kind", ["estimator", "module"])
def test_a_users_code_must_be_handed_in(kind):
    module, X = torch.nn.Sequential(LogVariance(), torch.nn.Linear(8, 2)), raw_trials()[0]
    steps = (
        [Spy(), "covariance", "csp", "lda"]
        if kind == "estimator"
        else Network(model=module, epochs=1)
    )
    model = fit(spec(dataset=TINY, pipelines={"mine": steps}), path="m")
    with pytest.raises(BciexpError, match=r"m uses .*(Spy|Sequential).*own="):
        load_model("m")
    np.testing.assert_allclose(
        load_model("m", own=[Spy, module]).predict_scores(X), model.predict_scores(X)
    )


def rewritten(source, target, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        manifest = json.loads(old.read("model.json"))
        change(manifest)
        for name in old.namelist():
            new.writestr(name, json.dumps(manifest) if name == "model.json" else old.read(name))


def test_a_damaged_or_newer_model_exits_2(cli):
    X = raw_trials()[0]
    expected = fit(spec(dataset=TINY), path="good").predict_scores(X)
    content = Path("good").read_bytes()
    rewritten("good", "newer", lambda manifest: manifest.update(format=MODEL_FORMAT + 1))
    rewritten("good", "drifted", lambda manifest: manifest.update(band=[2, 9]))
    Path("short").write_bytes(content[:-99])
    Path("pickled").write_bytes(pickle.dumps({}))
    causes = {"newer": "Upgrade bciexp", "drifted": "no longer gives", "short": "is damaged"}
    for name, cause in (causes | {"pickled": "no bciexp model", "absent": "No such file"}).items():
        ended = cli("predict", name, ".", "--out", "p.csv")
        assert ended.returncode == 2 and name in ended.stderr and cause in ended.stderr

    @given(st.integers(0, len(content) - 1), st.integers(1, 255))
    def any_byte(index, flip):
        Path("altered").write_bytes(
            content[:index] + bytes([content[index] ^ flip]) + content[index + 1 :]
        )
        try:
            model = load_model("altered")
        except BciexpError as error:
            assert "altered" in str(error)
        else:
            np.testing.assert_array_equal(model.predict_scores(X), expected)

    any_byte()


def with_classes_in(source, target, module, name=None):
    """Copy a model, saying that its CSP is defined in another module, or has another name."""

    def moved(node):
        is_csp = node.get("__class__") == "CSP"
        return node | {"__module__": module, "__class__": name or "CSP"} if is_csp else node

    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for member in old.namelist():
            content = old.read(member)
            if member.endswith(".skops"):
                stored, buffer = zipfile.ZipFile(io.BytesIO(content)), io.BytesIO()
                schema = json.loads(stored.read("schema.json"), object_hook=moved)
                with zipfile.ZipFile(buffer, "w") as changed:
                    changed.writestr("schema.json", json.dumps(schema))
                    for part in set(stored.namelist()) - {"schema.json"}:
                        changed.writestr(part, stored.read(part))
                content = buffer.getvalue()
            new.writestr(member, content)


def test_a_built_in_step_inside_a_users_estimator_is_found_by_its_name_alone():
    inside = make_pipeline(built_in.Covariance(), built_in.CSP(), built_in.LDA())
    voting = VotingClassifier([("only", inside)], voting="soft")
    model = fit(spec(dataset=TINY, pipelines={"mine": voting}, replay=False), path="m")
    X = raw_trials()[0]
    with_classes_in("m", "moved", "bciexp.steps.elsewhere")
    np.testing.assert_array_equal(load_model("moved").predict_scores(X), model.predict_scores(X))
    with_classes_in("m", "no_step", "bciexp.neural.devices", "find_devices")
    with pytest.raises(BciexpError, match=r"uses bciexp.neural.devices.find_devices"):
        load_model("no_step")
