"""Running vcest as a real process."""

import subprocess
import sys

COMMAND = [sys.executable, "-m", "vcest"]


def vcest(*words, code=0, prefix=(), **options):
    done = subprocess.run([*prefix, *COMMAND, *map(str, words)], capture_output=True, text=True, timeout=240, **options)
    assert done.returncode == code, done.stderr
    assert "Traceback" not in done.stderr
    return done


def patched(patch, *words, **options):
    """Start the command after running some Python, with which a test stops it at a chosen moment."""
    script = f"import os, signal, sys, time\n{patch}\nfrom vcest.cli.main import main\nmain()"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", script, *map(str, words)], **pipes, **options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if not path.name.startswith(".")}
