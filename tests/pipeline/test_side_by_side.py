"""Calls that take turns, and meet to have their work done at once."""

import signal
import threading
import warnings
from functools import partial

import pytest

from bciexp.pipeline.context import clock, credit, in_context
from bciexp.pipeline.side_by_side import jointly, side_by_side


def meeting(n_requests, room):
    """Run calls that each ask so many times, and return the items of each meeting."""
    meetings = []

    def call(number):
        for _ in range(n_requests[number]):
            jointly(meetings.append, number)
        return -number

    with in_context(spare_bytes=room):
        results = side_by_side([partial(call, number) for number in range(len(n_requests))], 1)
    assert results == [-number for number in range(len(n_requests))]
    return meetings


def test_as_many_calls_meet_as_fit_into_the_memory():
    assert meeting([2, 0, 1, 1], room=9) == [[0, 2, 3], [0]]
    assert meeting([2, 0, 1, 1], room=2) == [[0, 2], [0, 3]]
    assert meeting([2, 0, 1, 1], room=0) == [[0], [0], [2], [3]]


def test_inner_calls_meet_those_of_other_outer_calls_and_share_the_memory():
    def outer(name):
        return side_by_side([partial(jointly, meetings.append, name + n) for n in "123"], 1)

    meetings = []
    with in_context(spare_bytes=4):
        side_by_side([partial(outer, "a"), partial(outer, "b")], 1)
    assert meetings == [["a1", "a2", "b1", "b2"], ["a3", "b3"]]


def test_each_call_keeps_its_own_warnings_and_its_own_clock():
    def call(hours):
        start = clock()
        with warnings.catch_warnings(record=True, action="always") as caught:
            jointly(len, None)
            credit(3600 * hours)
            warnings.warn(str(hours), stacklevel=1)
            jointly(len, None)
        return [str(warning.message) for warning in caught], round((clock() - start) / 3600)

    filters, start = list(warnings.filters), clock()
    with in_context(spare_bytes=2):
        assert side_by_side([partial(call, 1), partial(call, 2)], 1) == [(["1"], 1), (["2"], 2)]
    assert warnings.filters == filters and round((clock() - start) / 3600) == 3


@pytest.mark.parametrize("where", ["a call", "the joint work", "a signal during a call"])
def test_an_interruption_unwinds_every_call_and_leaves_no_thread(where, request):
    unwound, threads = [], threading.active_count()

    interrupted = threading.Event()

    def interrupt(*_):
        interrupted.set()
        raise KeyboardInterrupt

    request.addfinalizer(
        partial(signal.signal, signal.SIGUSR1, signal.signal(signal.SIGUSR1, interrupt))
    )

    def work(_):
        if where == "the joint work":
            raise KeyboardInterrupt

    def call(number):
        try:
            if number == 1 and where == "a call":
                raise KeyboardInterrupt
            if number == 1 and "signal" in where:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
                interrupted.wait(60)
            jointly(work, None)
            pytest.fail("it went on")
        finally:
            unwound.append(number)

    with in_context(spare_bytes=2), pytest.raises(KeyboardInterrupt):
        side_by_side([partial(call, number) for number in range(3)], 1)
    assert sorted(unwound) == [0, 1] and threading.active_count() == threads
