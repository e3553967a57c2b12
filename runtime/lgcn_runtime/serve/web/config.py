"""The `[web]` table of the config file."""

import re
from dataclasses import dataclass

from lgcn_runtime.base.section import Section

_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9._-]+)):([0-9]{1,5})")


@dataclass(frozen=True)
class WebConfig:
    host: str
    port: int

    @property
    def url(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"http://{host}:{self.port}/"


def parse_web(section: Section) -> WebConfig:
    section.allow("listen")
    listen = section.text("listen", "127.0.0.1:8080")
    match = _ADDRESS.fullmatch(listen.strip())
    if not match or not 1 <= int(match[3]) <= 65535:
        section.fail("listen", f'must be a host and a port, as in "127.0.0.1:8080", not {listen!r}')
    return WebConfig(match[1] or match[2], int(match[3]))
