"""The README's own commands, one after another in an empty folder."""

import contextlib
import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")
PORTS = 4840, 4841, 5020, 8080
# Run while the first sensor is up: the README's node id and page, as a client would use them.
CLIENT = """
import asyncio, sys, urllib.request, asyncua
async def main(page, endpoint, node):
    async with asyncua.Client(endpoint, timeout=60) as client:
        print("node:", await client.get_node(node).read_value() > 0)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    print("page:", opener.open(page).status)
asyncio.run(main(*sys.argv[1:]))
"""


def is_free(port):
    with socket.socket() as probe, contextlib.suppress(OSError):
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        probe.bind(("127.0.0.1", port))
        return True
    return False


@pytest.mark.skipif(sys.platform == "win32", reason="the commands are for a Unix shell")
@pytest.mark.timeout(900)
def test_the_commands_lead_to_a_good_tag_a_push_and_a_rollback(tmp_path):
    if not all(map(is_free, PORTS)):
        pytest.skip(f"the README's ports are in use: {PORTS}")
    install, first, *rest = re.findall(r"```sh\n(.*?)```", README, re.S)
    assert "pip install" in install  # tests/test_install.py installs
    addresses = re.search(r"<(http.*?)>.*?`(opc.tcp.*?)`.*?`(ns=.*?)`", README, re.S).groups()
    script = "\n".join([first, 'python -c "$0" "$@"', *rest, "wait"])
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    with subprocess.Popen(
        ["bash", "-e", "-c", script, CLIENT, *addresses],
        cwd=tmp_path,
        env=env,
        stdout=(log := tmp_path / "log").open("w"),
        stderr=subprocess.STDOUT,
        start_new_session=True,
    ) as shell:
        try:
            shell.wait()
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    said = log.read_text(encoding="utf-8")
    assert shell.returncode == 0, said
    expected = ["Good in about", "Mill1: Good, ", "node: True", "page: 200", "version 2 is live ("]
    expected += ["version 1 is live again", "Wrote report.html", "Mill1: Good, "]
    assert re.search(".*".join(map(re.escape, expected)), said, re.S), said
    assert not re.search("forced|Traceback", said), said


def test_every_link_in_the_manual_leads_somewhere():
    def anchors(page):
        titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
        return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}

    broken = []
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([^)]*))?\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []
