"""A port that only this machine can reach, for the two UIs that `bciexp ui` serves."""

import os
import socket

from bciexp.errors import BciexpError

HOST = "127.0.0.1"


def listen_on(port: int) -> socket.socket:
    try:
        return socket.create_server((HOST, port))
    except OSError as error:
        raise BciexpError(
            f"cannot listen on port {port}: {os.strerror(error.errno or 0)}. Choose another --port"
        ) from None


def allowed_hosts(port: int) -> list[str]:
    """List the values of a request's ``Host`` header that a UI answers.

    Without that check, a page on the web could reach the UI under the name of its own site.
    """
    return [f"{HOST}:{port}", f"localhost:{port}"]
