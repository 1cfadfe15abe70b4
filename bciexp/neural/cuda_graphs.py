"""Replaying a function as a CUDA graph, which spares a GPU the wait for Python at every kernel."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from bciexp.errors import cause_of
from bciexp.neural.devices import is_out_of_memory

N_CALLS_BEFORE_CAPTURE = 3
"""The libraries make their plans and workspaces in the first calls, which a graph cannot record."""


class GraphReplay:
    """Calls a function of CUDA tensors a few times, and from then on replays its kernels.

    The function must change its results in place, and always do the same for arguments of the same
    shapes. One that waits for the device cannot be recorded, and is called as it is. It is passed
    at each call, because a reference to its owner would keep the device's memory from being freed.

    Attributes
    ----------
    graph : the recording, once there is one
    """

    def __init__(self) -> None:
        self.graph: torch.cuda.CUDAGraph | None = None
        self._arguments: list[Tensor] = []  # the tensors that the graph reads
        self._n_calls = 0
        self._can_capture = True
        self._stream = torch.cuda.Stream()

    def __call__(self, function: Callable[..., None], *arguments: Tensor) -> None:
        self._n_calls += 1
        if self._n_calls <= N_CALLS_BEFORE_CAPTURE:
            self._warm_up(function, arguments)
            return
        if self.graph is None and self._can_capture:
            self._capture(function, arguments)
        if self.graph is None:
            function(*arguments)
            return
        for recorded, argument in zip(self._arguments, arguments, strict=True):
            recorded.copy_(argument)
        self.graph.replay()

    def _warm_up(self, function: Callable[..., None], arguments: tuple[Tensor, ...]) -> None:
        """Call the function on the stream of the capture, and note whether it waits for the GPU."""
        self._stream.wait_stream(torch.cuda.current_stream())
        debug_mode = torch.cuda.get_sync_debug_mode()
        with warnings.catch_warnings(record=True, action="always") as caught:
            torch.cuda.set_sync_debug_mode("warn")
            try:
                with torch.cuda.stream(self._stream):
                    function(*arguments)
            finally:
                torch.cuda.set_sync_debug_mode(debug_mode)
                torch.cuda.current_stream().wait_stream(self._stream)
        # Only the last call counts, as the first may have set something up.
        self._can_capture = not any("called a synchronizing" in str(w.message) for w in caught)

    def _capture(self, function: Callable[..., None], arguments: tuple[Tensor, ...]) -> None:
        """Record the function's kernels, without running them."""
        self._arguments = [argument.clone() for argument in arguments]
        graph = torch.cuda.CUDAGraph()
        try:
            # The outer block restores the current stream if the capture fails as it ends.
            with (
                torch.cuda.stream(torch.cuda.current_stream()),
                torch.cuda.graph(graph, stream=self._stream, capture_error_mode="thread_local"),
            ):
                function(*self._arguments)
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise
            self._can_capture = False
            warnings.warn(f"it trains without a CUDA graph ({cause_of(error)})", stacklevel=1)
        else:
            self.graph = graph
