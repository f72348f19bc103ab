"""Child processes on loopback that tests can start, freeze, kill and start again."""

import os
import signal
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path


def free_port():
    """A port below the range that the kernel gives to clients, so it stays free in a restart."""
    while True:
        port = 10_000 + int.from_bytes(os.urandom(2)) % 20_000
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


def answers(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_until(condition, seconds=60, what="the condition"):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what() if callable(what) else what}")
        time.sleep(0.03)
    return value


def resident_peak_mb(process):
    """The most memory that a process, given by its id or as "self", has held (Linux)."""
    status = Path(f"/proc/{process}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


class Process:
    """A command with its output in a log file. As a context manager, it is started and killed."""

    def __init__(self, command, log, **options):
        self.command = [str(word) for word in command]
        self.log = Path(log)
        self.options = options
        self.child = None
        self._log_start = 0

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.close()
            raise

    def __exit__(self, *_):
        self.close()

    def launch(self):
        """Start without waiting."""
        with self.log.open("ab") as log:
            self._log_start = log.tell()
            self.child = subprocess.Popen(
                self.command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, **self.options
            )

    def start(self):
        self.launch()
        return self.wait_ready()

    def wait_ready(self):
        wait_until(lambda: not self.running or self.ready(), 120, self.output)
        if not self.running:
            raise RuntimeError(f"{self.command[0]} ended as it started:\n{self.output()[-3000:]}")
        return self

    def ready(self):
        return True

    @property
    def running(self):
        return self.child is not None and self.child.poll() is None

    def output(self):
        """What it has written since it was last started."""
        return self.log.read_bytes()[self._log_start :].decode(errors="replace")

    def wait_for_output(self, text, seconds=60):
        wait_until(lambda: text in self.output(), seconds, lambda: f"{text!r} in:\n{self.output()}")

    def send(self, number):
        self.child.send_signal(number)

    def stop(self, number=signal.SIGTERM):
        """End it with a signal, and give its exit status."""
        self.send(number)
        return self.child.wait(60)

    def kill(self):
        if self.running:
            self.stop(signal.SIGKILL)

    def close(self):
        self.kill()

    def peak_mb(self):
        return resident_peak_mb(self.child.pid)
