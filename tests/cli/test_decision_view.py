"""How `bciexp live` shows its decisions, in a pipe and on a terminal."""

import logging
import sys

import numpy as np

from bciexp.cli.decision_view import DecisionView
from bciexp.online.stream import Decision

ERASE = "\r\x1b[K"


def decision(time_s, command=None):
    shares = np.array([0.8, 0.2])
    return Decision(time_s, "left", shares, command, shares, cue_s=0.0)


def test_a_pipe_gets_a_line_for_each_decision(capsys):
    view = DecisionView(["left", "ri\x1bght"])
    with view:
        view.show(decision(1))
        view.show(decision(2, "left"))
    assert capsys.readouterr().out.splitlines() == [
        "     1.00 s  left   left 0.800  right 0.200",
        "     2.00 s  left   left 0.800  right 0.200  COMMAND left",
    ]
    assert view.summary() == "2 decisions and 1 command."


def test_a_terminal_erases_a_decision_without_a_command_before_a_message(capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    view = DecisionView(["left", "right"])
    with view:
        view.show(decision(1))
        logging.getLogger("bciexp").warning("a gap")
        shown = capsys.readouterr().out
    assert shown == f"{ERASE}     1.00 s  left   left ########..  right ##........{ERASE}"
