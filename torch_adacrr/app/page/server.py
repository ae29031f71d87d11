"""The review page's server. It listens on loopback, and answers only requests that carry its token."""

import asyncio
import contextlib
import re
import secrets
import signal
import socket
import threading
import time
import webbrowser
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import uvicorn
from starlette.requests import Request
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from ..messages import Refusal, tell
from .routes import PRIVATE, error, make_app
from .session import Session

MOST_REQUEST_BYTES = 16_384
# An editor or SSH may forward the port under another number.
OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")


def serve(session: Session, title: str, port: int, open_browser: bool) -> Any:
    """Serve the page until the person finishes or interrupts, and return the result with all their answers."""
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except (OSError, OverflowError) as problem:
        raise Refusal(f"The port {port} cannot be used: {problem}. Port 0 takes a free one.") from problem
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    port, token = listener.getsockname()[1], secrets.token_urlsafe(24)
    app = guarded(make_app(session, title), token)
    server = uvicorn.Server(
        uvicorn.Config(app, log_config=None, access_log=False, lifespan="off", ws="none", timeout_graceful_shutdown=2)
    )
    with listener, ThreadPoolExecutor(2) as threads:
        serving = threads.submit(_run, server, listener)
        threads.submit(session.fits.run_until_stopped)
        try:
            address = f"http://127.0.0.1:{port}/?token={token}"
            tell("Review at this address. Each answer is saved at once. Press Finish there, or Ctrl-C here, to stop.")
            print(address, flush=True)
            if open_browser:
                threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
            while not (session.finished.is_set() or serving.done()):
                time.sleep(0.1)  # waiting on the event would hold a lock that a signal's handler needs to set it
        except KeyboardInterrupt:
            pass
        finally:
            session.finished.set()
            session.fits.stop()
            server.should_exit = True
    session.fits.catch_up()
    serving.result()  # raises what stopped the server, if anything did
    return session.fits.latest.result


@contextlib.contextmanager
def finishing_on_signals(session: Session) -> Iterator[None]:
    """Let a closed terminal or a `kill` end the sitting as Ctrl-C does. A second signal then does not cut it short."""
    before = {}
    if threading.current_thread() is threading.main_thread():
        before[signal.SIGINT] = signal.signal(signal.SIGINT, signal.default_int_handler)
        for number in (getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)):
            if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                before[number] = signal.signal(number, lambda *_: session.finished.set())
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def guarded(app: ASGIApp, token: str) -> ASGIApp:
    """Refuse a request without the token, from another site, or over the limit of size, before reading its body."""

    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope)
        headers, offered = request.headers, request.query_params.get("token", "")
        host, chosen = headers.get("host", ""), app
        if not (OWN_HOST.fullmatch(host) and headers.get("origin") in (None, f"http://{host}")):
            advice = "This page answers only at 127.0.0.1 or localhost. From another machine, forward its port."
            chosen = PlainTextResponse(advice, 403, PRIVATE)
        elif not secrets.compare_digest(offered.encode(errors="replace"), token.encode()):
            chosen = PlainTextResponse("Open the address that the command printed, with its token.", 403, PRIVATE)
        elif "transfer-encoding" in headers or int(headers.get("content-length", 0)) > MOST_REQUEST_BYTES:
            chosen = error(f"A request must state its size, of at most {MOST_REQUEST_BYTES:,} bytes.", 413)
        await chosen(scope, receive, send)

    return guard


def _run(server: uvicorn.Server, listener: socket.socket) -> None:
    """A notebook's main thread already runs a loop, and nest_asyncio breaks the `asyncio.run` that uvicorn calls."""
    with contextlib.closing(asyncio.new_event_loop()) as loop:
        asyncio.set_event_loop(loop)
        loop.run_until_complete(server.serve([listener]))
