import json
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from urllib.request import urlopen

import pytest

MODULE = ["-m", "gpu_backend"]
WITHOUT_TORCH = ["-c", "import sys; sys.modules['torch'] = None; from gpu_backend.cli import main; main()"]


@contextmanager
def backend(*flags, launcher=MODULE):
    command = [sys.executable, *launcher, "--port", "0", *flags]
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def failure(*flags, **options):
    with backend(*flags, **options) as process:
        (line,) = process.stderr.read().splitlines()
        assert process.wait() == 1
    return line


def test_it_serves_from_a_pool_smaller_than_the_context_and_ends_quietly_on_a_signal(model):
    with backend("--model", model.name, "--kv-tokens", "100", "--max-batch-size", "3") as process:
        url = process.stderr.readline().split()[-1]
        with urlopen(f"{url}/info") as response:
            info = json.load(response)
        assert (info["max_batch_total_tokens"], info["max_total_tokens"], info["max_batch_size"]) == (
            96,
            96,
            3,
        )
        body = {"inputs": "word" + " word" * 89, "parameters": {"ignore_eos": True}}
        with urlopen(f"{url}/generate", json.dumps(body).encode()) as response:
            assert response.headers["x-generated-tokens"] == "6"
        process.send_signal(signal.SIGINT)
        assert (process.wait(), process.stderr.read()) == (0, "")


def test_it_ends_when_its_parent_closes_stdin(model):
    with backend("--model", model.name, "--exit-with-stdin") as process:
        process.stdin.close()
        assert process.wait() == 0


def test_a_taken_port_is_one_line():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        assert f"cannot listen on 127.0.0.1:{port}" in failure("--model", "unused", "--port", port)


@pytest.mark.parametrize(("launcher", "advice"), [(MODULE, "cannot load"), (WITHOUT_TORCH, ".[backend]")])
def test_a_model_that_cannot_be_loaded_is_one_line(tmp_path, launcher, advice):
    assert advice in failure("--model", str(tmp_path), launcher=launcher)
