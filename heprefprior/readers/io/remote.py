"""Files on servers, and how long to wait for them."""

import io
import re
import threading
from contextlib import suppress
from typing import Any

from heprefprior.errors import InputError

ANSWER_SECONDS = 26.0
"""With the start of the program, a silent server takes less than the documented 30 s."""

ROOT_MAGIC = b"root"
_WEB = re.compile(r"(?:^|::)(https?)://")


def storage_options(url: str) -> dict[str, Any]:
    """For fsspec, so that a web server cannot stall a read. A long download may go on."""
    # fsspec asks twice for the size of a file before it gives up.
    return {web: _web_options(ANSWER_SECONDS / 2) for web in _WEB.findall(url)}


def _web_options(seconds: float) -> dict[str, Any]:
    from aiohttp import ClientTimeout

    timeout = ClientTimeout(total=None, connect=None, sock_connect=seconds, sock_read=seconds)
    return {"client_kwargs": {"timeout": timeout}}


def root_source(url: str) -> str | io.BytesIO:
    """The URL; or the whole file, from a web server that cannot send a part of one."""
    if not _WEB.match(url):
        check_answers(url)
        return url
    import fsspec

    system = fsspec.filesystem("http", **_web_options(ANSWER_SECONDS))
    start = system.cat_file(url, start=0, end=len(ROOT_MAGIC))
    if not start.startswith(ROOT_MAGIC):
        raise InputError(f"{url} is not a ROOT file")
    return url if len(start) == len(ROOT_MAGIC) else io.BytesIO(start)


def check_answers(url: str) -> None:
    """Raise `TimeoutError` if the server is silent, whatever the protocol and its library."""
    import fsspec

    def ask() -> None:
        with suppress(Exception):  # a refusal is an answer, which the real request will report
            system, path = fsspec.core.url_to_fs(url)
            system.info(path.partition("*")[0])

    asking = threading.Thread(target=ask, daemon=True)
    asking.start()
    asking.join(ANSWER_SECONDS)
    if asking.is_alive():
        raise TimeoutError
