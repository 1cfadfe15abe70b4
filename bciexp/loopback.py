"""A port that only this machine can reach."""

import os
import socket

from bciexp.errors import BciexpError

HOST = "127.0.0.1"


def listening(port: int) -> socket.socket:
    try:
        return socket.create_server((HOST, port))
    except OSError as error:
        raise BciexpError(
            f"cannot listen on port {port}: {os.strerror(error.errno or 0)}. Choose another --port"
        ) from None
