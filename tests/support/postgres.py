"""A real PostgreSQL on loopback."""

import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support import free_port, require, started, wait_for


@contextmanager
def postgres_server():
    """Give the URL of an empty database."""
    initdb = require("PostgreSQL", next(Path("/usr/lib/postgresql").glob("*/bin/initdb"), None))
    user, port = {"user": "postgres"} if os.geteuid() == 0 else {}, str(free_port())
    address = "-h", "127.0.0.1", "-p", port
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, "postgres")
        options = user | {"cwd": folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        subprocess.run([initdb, "-N", "-U", "ada", "-A", "trust", "db"], check=True, **options)
        program = initdb.with_name("postgres")
        with started(program, "-D", "db", *address, "-k", folder, **options) as server:
            ready = [initdb.with_name("pg_isready"), "-q", *address]
            wait_for(lambda: subprocess.run(ready).returncode == 0, server)
            try:
                yield f"postgresql+psycopg://ada:hunter2@127.0.0.1:{port}/postgres"
            finally:
                server.send_signal(signal.SIGINT)  # which does not wait for open connections
