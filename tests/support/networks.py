"""Networks in training: their devices, their packs, and their steps."""

from functools import partial

import numpy as np
import pytest
import torch

from bciexp.neural import Network
from bciexp.neural.modules.networks import voters
from bciexp.neural.pack import Pack
from bciexp.neural.probing import updating_norms
from bciexp.neural.training_data import TrialBank
from bciexp.pipeline.context import in_context
from bciexp.pipeline.side_by_side import side_by_side

NEEDS_GPU = [pytest.mark.gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")]
DEVICES = ["cpu", pytest.param("cuda:0", marks=NEEDS_GPU)]


def made_packs(monkeypatch):
    """Return a list that gets every pack that trains, but not those that only time a step."""
    packs, advance = [], Pack.advance

    def noting(pack, running, n_steps):
        is_real = pack.members[0] in pack.members[0].siblings
        if is_real and pack not in packs:
            packs.append(pack)
        return advance(pack, running, n_steps)

    monkeypatch.setattr(Pack, "advance", noting)
    return packs


def counted_steps(monkeypatch):
    """Return a list that gets an entry for each gradient step of each network."""
    steps, advance = [], Pack.advance

    def counting(pack, running, n_steps):
        steps.extend(member for member in running * n_steps if member in member.siblings)
        return advance(pack, running, n_steps)

    monkeypatch.setattr(Pack, "advance", counting)
    return steps


def fitted_together(fits):
    """Fit each (settings, X, y) side by side. A fit that fails gives its error."""

    def fit(settings, X, y):
        try:
            return Network(**settings).fit(X, y)
        except Exception as error:
            return error

    with in_context(spare_bytes=len(fits)):
        return side_by_side([partial(fit, *arguments) for arguments in fits], 1)


def meta_pack(X, y, **settings):
    """Return a pack of a network's voters on the meta device, which has no values to read."""
    network = Network(**settings, epochs=1, validation=0.25).fit(X, y)
    norms = updating_norms(voters(network.module_)[0], torch.from_numpy(network._scaled(X)))
    network.device = "meta"
    network.module_.to("meta")
    is_validation = np.arange(len(X)) < 4
    members = network._trainees(X, np.unique(y, return_inverse=True)[1], is_validation)
    return Pack(
        members, TrialBank([members[0].trials], "meta", np.inf), is_pure=True, updating_norms=norms
    )
