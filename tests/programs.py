"""The standard tools, for tests that skip without them. ``.ci/run`` installs them."""

import json
import shlex
import shutil
import subprocess

import pytest


def run(command):
    """All that it prints."""
    words = shlex.split(command)
    if not shutil.which(words[0]):
        pytest.skip(f"{words[0]} is not installed")
    done = subprocess.run(words, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def ffmpeg(arguments):
    if int(run("ffmpeg -version").split("libavfilter")[1].split(".")[0]) < 10:
        pytest.skip("it needs FFmpeg 7")
    return run(f"ffmpeg -nostdin -hide_banner -y {arguments}")


class Scored(dict):
    """The means of ``torchiqa score``, by names without their options."""

    def __init__(self, cli, *arguments, status=0):
        done = cli("score", *arguments, "--format", "json", status=status)
        self.told, self.whole = done.stderr, json.loads(done.stdout or "{}")
        pooled = {name: own["mean"] for name, own in self.whole.get("pooled", {}).items()}
        means = pooled or self.whole.get("mean", {})
        super().__init__({name.partition(":")[0]: float(v or 0) for name, v in means.items()})
        self.numbers = [row["frame"] for row in self.whole.get("frames", [])]
