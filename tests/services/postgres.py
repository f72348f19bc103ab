"""A private PostgreSQL cluster on loopback, from the system's own binaries."""

import os
import shutil
import signal
import subprocess
import tempfile
import uuid
from pathlib import Path

import psycopg

from tests.services.processes import Process, free_port
from tests.services.programs import program

PASSWORD = "postgres-test-password"


class Postgres(Process):
    def __init__(self):
        initdb, server = program("initdb"), program("postgres")
        self.folder = Path(tempfile.mkdtemp(prefix="onebit-postgres-"))
        self.port = free_port()
        options = {"cwd": self.folder}
        if os.geteuid() == 0:  # PostgreSQL will not run as root.
            shutil.chown(self.folder, "nobody")
            options["user"] = "nobody"
        (self.folder / "password").write_text(PASSWORD)
        (self.folder / "password").chmod(0o644)
        setup = ["-U", "onebit", "-A", "scram-sha-256", "--pwfile", "password", "-E", "UTF8"]
        subprocess.run(
            [initdb, "-D", "data", "--no-sync", "--no-locale", *setup],
            check=True,
            capture_output=True,
            **options,
        )
        command = [server, "-D", "data", "-h", "127.0.0.1", "-p", self.port, "-k", ""]
        super().__init__(command, self.folder / "server.log", **options)

    def url(self, database="postgres"):
        return f"postgresql://onebit:{PASSWORD}@127.0.0.1:{self.port}/{database}"

    def create_database(self, template="template1"):
        """The URL of a new database."""
        name = f"test_{uuid.uuid4().hex}"
        self.run(f"CREATE DATABASE {name} TEMPLATE {template}")
        return self.url(name)

    def run(self, statement):
        with psycopg.connect(self.url(), autocommit=True) as connection:
            connection.execute(statement)

    def ready(self):
        return "ready to accept connections" in self.output()

    def kill(self):
        """An immediate shutdown, which is a crash: the next start has to recover from the log."""
        if self.running:
            self.stop(signal.SIGQUIT)

    def close(self):
        self.kill()
        shutil.rmtree(self.folder, ignore_errors=True)
