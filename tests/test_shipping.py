"""Fairgate as its users install it: away from the checkout, and without torch."""

import asyncio
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from gateway.config import load
from tests.support.gate import Gate
from tests.support.processes import ROOT, gateway_process

DASHBOARD = ROOT / "gateway" / "admin" / "dashboard"
NO_CHECKOUT = {"PYTHONPATH": ""}


def run(*command, cwd):
    # A git hook's variables would point git at the real repository.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    done = subprocess.run(command, cwd=cwd, env=environment | NO_CHECKOUT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A repository of the working tree, so that uncommitted changes are tested too."""
    copy = tmp_path_factory.mktemp("source")
    names = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in names.split("\0"):
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    settings = ["-c", "user.name=Test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    run("git", "init", cwd=copy)
    run("git", "add", ".", cwd=copy)
    run("git", *settings, "commit", "-m", "Snapshot", cwd=copy)
    return copy


@pytest.fixture(params=["wheel", "git"])
def installed(request, source, tmp_path):
    """The `bin` folder of a new environment that holds Fairgate and what it requires."""
    if request.param == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, cwd=source)
        [package] = tmp_path.glob("*.whl")
    else:
        package = f"git+{source.as_uri()}"
    run(sys.executable, "-m", "venv", "--without-pip", "venv", cwd=tmp_path)
    scripts = tmp_path / "venv" / "bin"
    pip = [sys.executable, "-m", "pip", "--python", scripts / "python"]
    run(*pip, "install", "--no-compile", "-c", ROOT / "constraints.txt", package, cwd=tmp_path)
    return scripts


@pytest.fixture
async def gate(installed, mock, http, stack, tmp_path):
    command = [installed / "fairgate"]
    process = gateway_process("--backend", mock.url, command=command, cwd=tmp_path, env=NO_CHECKOUT)
    # In a thread, as the mock must answer from this loop before the gateway is ready.
    started = await asyncio.to_thread(stack.enter_context, process)
    return Gate(started.url, started.admin_url, http)


def location(module, scripts):
    code = f"import importlib.util as u; print(getattr(u.find_spec({module!r}), 'origin', ''))"
    found = run(scripts / "python", "-c", code, cwd=scripts).strip()
    return Path(found) if found else None


async def test_an_installed_gateway_proxies_and_serves_its_dashboard_without_torch(installed, gate):
    assert location("gateway", installed).is_relative_to(installed.parent)
    assert location("torch", installed) is None

    reply = await gate.ask(max_tokens=5)
    assert reply.json["choices"][0]["text"] == "xxxxx"
    assert await gate.charged() == (3, 5)

    for file in DASHBOARD.iterdir():
        page = await gate.admin("/" if file.name == "index.html" else f"/assets/{file.name}")
        assert (page.status, page.body) == (200, file.read_bytes()), file.name


def test_the_container_config_is_valid_with_the_keys_that_compose_passes(monkeypatch):
    compose = yaml.safe_load((ROOT / "config" / "compose.yaml").read_text())["services"]["fairgate"]
    for name in compose["environment"]:
        monkeypatch.setenv(name, f"a-long-enough-secret-for-{name}")
    config = load(ROOT / "config" / "container.yaml")
    assert compose["ports"] == [f"8080:{config.listen.port}", f"127.0.0.1:8081:{config.admin.listen.port}"]
    assert int(compose["stop_grace_period"].removesuffix("s")) > config.timeouts.shutdown
