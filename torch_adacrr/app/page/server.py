"""The review page's server. It listens on loopback, and answers only requests that carry its token."""

import contextlib
import json
import secrets
import socket
import threading
import webbrowser
from collections.abc import Callable
from typing import Any

import uvicorn
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from ..messages import Refusal, tell
from ..reading.pictures import as_jpeg
from ..templates import render
from .session import Session

MOST_REQUEST_BYTES = 16_384
MOST_NAME_BYTES = 1000
PICTURE_SIDE = 1024
PRIVATE = {"Cache-Control": "no-store", "Referrer-Policy": "no-referrer", "X-Content-Type-Options": "nosniff"}


def serve(session: Session, title: str, port: int, open_browser: bool) -> Any:
    """Serve the page until the person finishes or interrupts, and return the result with all their answers."""
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except (OSError, OverflowError) as error:
        raise Refusal(f"The port {port} cannot be used: {error}. Port 0 takes a free one.") from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    port, token = listener.getsockname()[1], secrets.token_urlsafe(24)
    app = guarded(make_app(session, title), token, port)
    config = uvicorn.Config(
        app, log_config=None, access_log=False, lifespan="off", ws="none", timeout_graceful_shutdown=2
    )
    # The server has a thread of its own, as a notebook's main thread already runs an event loop.
    server = uvicorn.Server(config)
    threads = [
        threading.Thread(target=work, daemon=True)
        for work in (lambda: server.run([listener]), session.refit_until_finished)
    ]
    for thread in threads:
        thread.start()

    with contextlib.suppress(KeyboardInterrupt):
        address = f"http://127.0.0.1:{port}/?token={token}"
        tell("Review at this address. Each answer is saved at once. Press Finish there, or Ctrl-C here, to stop.")
        print(address, flush=True)
        if open_browser:
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
        while not session.finished.wait(0.2):
            pass
    session.finish()
    server.should_exit = True
    for thread in threads:
        thread.join()
    listener.close()
    if session.fit.answers != session.answers or not session.reported:
        session.refit()
    return session.fit.result


def guarded(app: ASGIApp, token: str, port: int) -> ASGIApp:
    """Refuse a request without the token, from another site, or over the limit of size, before reading its body."""
    hosts = {f"{host}:{port}".removesuffix(":80") for host in ("127.0.0.1", "localhost")}

    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope)
        headers, offered = request.headers, request.query_params.get("token", "")
        own_site = headers.get("host") in hosts and headers.get("origin") in {
            None,
            *(f"http://{host}" for host in hosts),
        }
        chosen = app
        if not (own_site and secrets.compare_digest(offered.encode(errors="replace"), token.encode())):
            chosen = PlainTextResponse("Open the address that the command printed, with its token.", 403, PRIVATE)
        elif "transfer-encoding" in headers or int(headers.get("content-length", 0)) > MOST_REQUEST_BYTES:
            chosen = _error(f"A request must state its size, of at most {MOST_REQUEST_BYTES:,} bytes.", 413)
        await chosen(scope, receive, send)

    return guard


def make_app(session: Session, title: str) -> Starlette:
    def page(_: Request) -> Response:
        nonce = secrets.token_urlsafe(16)
        policy = f"default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; img-src 'self' data:; "
        policy += "connect-src 'self'; base-uri 'none'; frame-ancestors 'none'"
        headers = PRIVATE | {"Content-Security-Policy": policy}
        return HTMLResponse(render("review.html", title=title, nonce=nonce), headers=headers)

    def picture(request: Request) -> Response:
        row = request.path_params["row"]
        shown = session.rows.shown[row] if row < len(session.rows) else None
        with contextlib.suppress(Refusal, OSError):
            if not isinstance(shown, str | None):
                # The address holds the token, so what a browser keeps is never shown for another run's rows.
                headers = PRIVATE | {"Cache-Control": "private, max-age=600"}
                return Response(as_jpeg(shown, PICTURE_SIDE), media_type="image/jpeg", headers=headers)
        return _error("This row has no picture that can be read.", 404)

    def answer(tab: str, body: bytes) -> Any:
        session.answer(tab, *_read_answer(body))
        return session.view(tab)

    def undo(tab: str, _: bytes) -> Any:
        session.undo(tab)
        return session.view(tab)

    return Starlette(
        routes=[
            Route("/", page),
            Route("/picture/{row:int}", picture),
            _action("/view", "GET", lambda tab, _: session.view(tab)),
            _action("/status", "GET", lambda tab, _: session.status(tab)),
            _action("/answer", "POST", answer),
            _action("/undo", "POST", undo),
            _action("/finish", "POST", lambda *_: session.finish()),
        ]
    )


def _action(path: str, method: str, act: Callable[[str, bytes], Any]) -> Route:
    async def endpoint(request: Request) -> Response:
        try:
            found = await run_in_threadpool(act, request.query_params.get("tab", ""), await request.body())
        except Refusal as refusal:
            return _error(str(refusal), 400)
        except OSError as error:
            return _error(f"That was not saved: {error.strerror}. Make room on the disk, and try again.", 507)
        return Response(json.dumps(found), media_type="application/json", headers=PRIVATE)

    return Route(path, endpoint, methods=[method])


def _read_answer(body: bytes) -> tuple[int, str | None]:
    with contextlib.suppress(ValueError, KeyError, TypeError, RecursionError):
        sent = json.loads(body)
        row, name = sent["row"], sent["answer"]
        if type(row) is int and (name is None or (isinstance(name, str) and len(name.encode()) <= MOST_NAME_BYTES)):
            return row, name
    raise Refusal(
        f"An answer must hold a `row`, and an `answer` that is null or at most {MOST_NAME_BYTES:,} bytes of text."
    )


def _error(message: str, status: int) -> Response:
    return JSONResponse({"error": message}, status, PRIVATE)
