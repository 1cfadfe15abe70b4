"""What `test_lsl` runs in its network namespace, in a folder with the model m and run.csv."""

import fcntl
import json
import signal
import socket
import struct
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from bciexp.online.lsl import library, marker_outlet, named

BCIEXP = [sys.executable, "-m", "bciexp"]
CHANNELS = ["C3", "C4", "Cz", "Fz", "Pz", "Oz"]


def bring_up_loopback():
    if up := [name for name, own in psutil.net_if_stats().items() if own.isup]:
        sys.exit(f"This is no new network namespace: {up} are up")
    with socket.socket() as own:
        fcntl.ioctl(own, 0x8914, struct.pack("16sH22x", b"lo", 1))  # SIOCSIFFLAGS, IFF_UP


class Live:
    """The command, and a program that listens to it."""

    def __init__(self, *flags):
        with Path("live.log").open("w") as log:
            command = [*BCIEXP, "live", "m", "--stream", "Ann's cap", *flags]
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        self._resolver = library().ContinuousResolver()
        self._inlets = [self._open(f"bciexp-{name}") for name in ("decisions", "commands")]
        self._heard = [], []

    def _open(self, name):
        self.wait(lambda: named(self._resolver.results(), name))
        inlet = library().StreamInlet(named(self._resolver.results(), name)[0])
        inlet.open_stream(60)
        return inlet

    def heard(self):
        for inlet, heard in zip(self._inlets, self._heard, strict=True):
            heard += [text for (text,) in inlet.pull_chunk()[0]]
        return [json.loads(text) for text in self._heard[0]], self._heard[1]

    def wait(self, condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert self.process.poll() is None and time.monotonic() < deadline
            time.sleep(0.05)

    def says(self, text, times=1):
        self.wait(lambda: Path("live.log").read_text().count(text) >= times)

    def decides(self, count):
        self.wait(lambda: len(self.heard()[0]) >= count)

    def end(self, how=signal.SIGINT):
        self.process.send_signal(how)
        assert self.process.wait(60) == 0


def replayed(file):
    subprocess.run([*BCIEXP, "replay", "m", file, "--out", "out"], check=True)
    return pd.read_csv("out/decisions.csv", keep_default_na=False)


def assert_same(decisions, table):
    scores = [list(own["scores"].values()) for own in decisions]
    np.testing.assert_allclose(scores, table.filter(like="score_"), atol=1e-9)
    np.testing.assert_allclose([own["time_s"] for own in decisions], table["time_s"])
    assert [own["predicted"] for own in decisions] == table["predicted"].tolist()
    assert [own["command"] or "" for own in decisions] == table["command"].tolist()


def played_twice():
    """A recording gives the decisions of its replay, and a sender that is killed can come back."""
    live = Live("--markers", "Ann's cap-markers", "--record", "live.xdf")
    expected = replayed("run.csv")
    live.says("no stream is named Ann's cap")
    player = [*BCIEXP, "replay", "run.csv", "--to-lsl", "Ann's cap", "--speed"]
    first = subprocess.Popen([*player, "20"])
    live.decides(len(expected))
    first.kill()
    first.wait()
    assert_same(live.heard()[0], expected)
    live.says("has gone")
    subprocess.run([*player, "20"], check=True)
    live.decides(2 * len(expected))
    decisions, commands = live.heard()
    live.end()
    assert_same(decisions, replayed("live.xdf"))
    assert commands == [own["command"] for own in decisions if own["command"]]
    assert pd.read_csv("out/replay.csv")["n_tasks"].tolist() == [8]


def faulty_sender():
    """In volts and in another order, and with NaN, a gap and silence."""
    expected = replayed("run.csv").filter(like="score_")[:15]
    lsl, live = library(), Live()
    info = lsl.StreamInfo("ANN'S CAP", "EEG", 6, 100, "float32", "cap")
    info.set_channel_labels([name.lower() for name in reversed(CHANNELS)])
    info.set_channel_units("volts")
    outlet, samples = (
        lsl.StreamOutlet(info),
        pd.read_csv("run.csv")[CHANNELS[::-1]].to_numpy() / 1e6,
    )
    live.wait(outlet.have_consumers)
    start = lsl.local_clock()

    def send(first, last, gain=1.0):
        times = start + np.arange(first, last) / 100
        outlet.push_chunk((gain * samples[first:last]).tolist(), times.tolist())

    send(0, 800)
    live.decides(15)
    scores = [list(own["scores"].values()) for own in live.heard()[0]]
    np.testing.assert_allclose(scores, expected, atol=1e-4)
    live.says("is silent")
    send(800, 1500, np.nan)
    live.says("NaN")
    assert len(live.heard()[0]) == 15
    send(1500, 1700)
    live.decides(18)
    live.says("The signal is good")
    send(2000, 2200)
    live.says("a gap of 3 s")
    live.decides(21)
    outlet = None
    live.says("has gone")
    markers = marker_outlet("Ann's cap")
    live.says("Waiting for one that suits")
    assert len(live.heard()[0]) == 21 and not markers.have_consumers()
    live.end(signal.SIGTERM)
    assert "21 decisions" in Path("live.log").read_text()


def reach():
    """The port on which streams are found is on loopback, unless --network opens it."""
    Path("lsl_api.cfg").write_text("[multicast]\nResolveScope = site\n")
    for flags, address in [([], "127.0.0.1"), (["--network"], "0.0.0.0")]:
        live = Live(*flags)
        sockets = psutil.Process(live.process.pid).net_connections("udp4")
        assert {own.laddr.ip for own in sockets if own.laddr.port == 16571} == {address}
        live.says("anyone on this network" if flags else "on this machine only")
        live.end()
        live._resolver = live._inlets = None


if __name__ == "__main__":
    bring_up_loopback()
    globals()[sys.argv[1]]()
