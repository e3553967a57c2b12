"""The distribution as users get it: built, and installed outside the checkout."""

import contextlib
import importlib.metadata
import os
import re
import shutil
import site
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
MODEL = ROOT / "tests/samples/model-1.msgpack"


def call(*argv, **options):
    return subprocess.run([*map(str, argv)], capture_output=True, text=True, **options)


def installed(folder, *arguments):
    """A new environment with one `pip install`. Gives its folder of commands."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
    done = call(
        sys.executable, "-m", "pip", "--python", folder / "bin/python", "install", *arguments
    )
    assert done.returncode == 0, done.stderr
    return folder / "bin"


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree's sources as a git repository of their own."""
    folder = tmp_path_factory.mktemp("repository")
    for name in ("runtime", "trainer", "deploy", "firmware_sim"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    identity = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    for step in (["init"], ["add", "."], [*identity, "commit", "-m", "test"]):
        subprocess.run(["git", *step], cwd=folder, check=True, capture_output=True)
    return folder


def test_the_base_install_from_git_predicts_and_names_each_missing_extra(repository, tmp_path):
    commands = installed(tmp_path / "env", "--no-compile", f"git+{repository.as_uri()}")
    code = "import lgcn_runtime as r, sys; print(r.load_model(sys.argv[1]).predict([10, 20])[0])"
    printed = call(commands / "python", "-c", code, MODEL, cwd=tmp_path).stdout
    assert float(printed) == pytest.approx(43.532773804)
    for extra, *argv in (
        ("train", "lgcn-train", "inspect", MODEL),
        ("train", "lgcn-sim", "demo"),
        ("opcua", "lgcn-deploy", "status"),
    ):
        done = call(commands / argv[0], *argv[1:], cwd=tmp_path)
        assert done.returncode == 1
        assert re.fullmatch(rf".*lightgcnet\[{extra}\].*\n", done.stderr)


def needed(name, extras, python, system):
    """The distributions that pip would fetch, judging markers as that Python on that system."""
    version = {"python_version": python, "python_full_version": f"{python}.0"}
    lines = importlib.metadata.requires(name) or []
    if name == "lightgcnet":
        project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
        lines = sum((project["optional-dependencies"][e] for e in extras), project["dependencies"])
    found = set()
    for each in map(Requirement, lines):
        if not each.marker or each.marker.evaluate({**version, "sys_platform": system}):
            found.add(canonicalize_name(each.name))
            with contextlib.suppress(importlib.metadata.PackageNotFoundError):
                found |= needed(each.name, (), python, system)
    return found


@pytest.mark.parametrize("system", ["linux", "win32", "darwin"])
def test_wheels_fetched_with_a_newer_python_leave_out_nothing_that_a_gateway_needs(system):
    extras = ("opcua", "serial", "web", "xlsx")
    on_gateway = needed("lightgcnet", extras, "3.11", "linux")
    assert "cryptography" in on_gateway
    assert on_gateway <= needed("lightgcnet", extras, "3.15", system)


@pytest.mark.timeout(480)
def test_the_demo_tells_its_story_from_a_built_wheel(repository, tmp_path):
    build = call(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, repository)
    assert build.returncode == 0, build.stderr
    commands = installed(tmp_path / "env", "--no-deps", *tmp_path.glob("*.whl"))
    # The libraries are borrowed. PYTHONPATH does not run .pth files, so the checkout is not.
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(site.getsitepackages())}
    code = "import lgcn_sim; print(lgcn_sim.__file__)"
    assert str(tmp_path) in call(commands / "python", "-c", code, cwd=tmp_path, env=env).stdout

    demo = call(commands / "lgcn-sim", "demo", cwd=tmp_path, env=env)
    assert (demo.returncode, demo.stderr) == (0, "")
    story = ("Good", "The lab disagrees", "agrees with the lab again", "is live \\(", "live again")
    assert re.search(".*".join(story), demo.stdout, re.S), demo.stdout
    pushed, live = re.search(r"RMSE (\S+) against the live model's (\S+)", demo.stdout).groups()
    assert float(pushed) < float(live)
    assert "force" not in demo.stdout
    before, changed, after = (float(line.split()[-1]) for line in demo.stdout.splitlines()[-3:])
    assert max(before, after) < changed, demo.stdout
