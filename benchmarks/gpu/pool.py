"""Hand rows to worker processes, so that a row which hangs or crashes costs only itself."""

import contextlib
import json
import os
import queue
import signal
import subprocess
import tempfile
import threading
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks.gpu.clock import EXPIRED

ROOT = Path(__file__).parents[2]


class Listed(NamedTuple):
    """What a worker says of a ``rows.Row``."""

    stage: str
    name: str
    timed: bool
    of_a_peer: bool


class Ended(Exception):
    """A worker's process has ended. The message is its last output."""


class _Worker:
    def __init__(self, command):
        self._output = tempfile.TemporaryFile()  # noqa: SIM115
        reading, writing = os.pipe()
        self._process = subprocess.Popen(
            [*command, f"--answers={writing}"],
            cwd=ROOT,
            env={"OMP_NUM_THREADS": "1"} | os.environ,
            stdin=subprocess.PIPE,
            stdout=self._output,
            stderr=self._output,
            bufsize=0,
            pass_fds=[writing],
            process_group=0,
        )
        os.close(writing)
        self._answers, self._greeting = os.fdopen(reading), None

    def greeting(self):
        self._greeting = self._greeting or self._answer()
        return self._greeting

    def ask(self, row):
        self.greeting()
        self._output.seek(0)
        self._output.truncate()
        with contextlib.suppress(BrokenPipeError):
            self._process.stdin.write(json.dumps([row.stage, row.name]).encode() + b"\n")
        return self._answer()

    def _answer(self):
        if (line := self._answers.readline()).endswith("\n"):
            return json.loads(line)
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(10)
        self._output.seek(0)
        output = self._output.read().decode(errors="replace")
        if EXPIRED in output:
            raise Ended(f"{output[output.index(EXPIRED) :][:2000]}\nits time ran out")
        raise Ended(
            f"{output[-2000:].strip()}\nits process ended with status {self._process.poll()}"
        )

    def kill(self):
        """With any compiler that it has started."""
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()


class Pool(contextlib.AbstractContextManager):
    def __init__(self, command, size):
        self._command, self._closed, self._lock = command, False, threading.Lock()
        self._workers = [_Worker(command) for _ in range(size)]

    def __exit__(self, *_):
        with self._lock:
            self._closed = True
            for worker in self._workers:
                worker.kill()

    def greeting(self):
        """The machine, and all the rows that there are."""
        said = self._workers[0].greeting()
        return said["machine"], [Listed(*row) for row in said["rows"]]

    def run(self, rows, deadline):
        """Yield (row, outcome) as each finishes, until the deadline. Timed rows run one by one."""
        waiting, finished = queue.SimpleQueue(), queue.SimpleQueue()
        for row in rows:
            waiting.put(row)
        count = 1 if any(row.timed for row in rows) else len(self._workers)
        for k in range(count):
            threading.Thread(target=self._serve, args=(k, waiting, finished), daemon=True).start()
        with contextlib.suppress(queue.Empty):
            for _ in rows:
                yield finished.get(timeout=max(deadline - time.monotonic(), 0))

    def _serve(self, k, waiting, finished):
        with contextlib.suppress(queue.Empty):
            while not self._closed:
                row = waiting.get_nowait()
                if row.timed:  # A worker that is still starting would take the host's time.
                    self._await_all()
                try:
                    outcome = self._workers[k].ask(row)
                except Ended as ended:
                    status = "skipped" if row.of_a_peer else "failed"
                    outcome = {"status": status, "reason": str(ended), "spoiled": True}
                if outcome.pop("spoiled", False):
                    self._replace(k)
                finished.put((row, outcome))

    def _await_all(self):
        for worker in self._workers:
            with contextlib.suppress(Ended):
                worker.greeting()

    def _replace(self, k):
        with self._lock:
            if not self._closed:
                self._workers[k].kill()
                self._workers[k] = _Worker(self._command)
