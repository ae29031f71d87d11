"""What the page can ask of the server. A request's own mistakes come back as a message, with nothing stored."""

import contextlib
import json
import secrets
from collections.abc import Callable
from typing import Any, NamedTuple

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, Response
from starlette.routing import Route

from ..messages import Refusal
from ..reading.pictures import as_jpeg
from ..templates import render
from .lists import Lists
from .session import CHECK, Conflict, Sent, Session

MOST_NAME_BYTES = 1000
PICTURE_SIDE, THUMBNAIL_SIDE = 1024, 320
PRIVATE = {"Cache-Control": "no-store", "Referrer-Policy": "no-referrer", "X-Content-Type-Options": "nosniff"}


class Call(NamedTuple):
    query: dict[str, str]
    content: bytes

    @property
    def tab(self) -> str:
        return self.query.get("tab", "")

    @property
    def view(self) -> str:
        return self.query.get("view", CHECK)

    @property
    def search(self) -> str:
        return self.query.get("search", "")

    def whole(self, name: str) -> int:
        text = self.query.get(name, "0")
        if not text.isdecimal() or len(text) > 18:
            raise Refusal(f"`{name}` must be a whole number of at least 0.")
        return int(text)

    def body(self) -> dict[str, Any]:
        with contextlib.suppress(ValueError, RecursionError):
            if isinstance(body := json.loads(self.content), dict):
                return body
        raise Refusal("The request must hold a JSON object.")


def make_app(session: Session, title: str) -> Starlette:
    lists = Lists(session)

    def page(_: Request) -> Response:
        nonce = secrets.token_urlsafe(16)
        policy = f"default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; img-src 'self' data:; "
        policy += "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
        headers = PRIVATE | {"Content-Security-Policy": policy}
        return HTMLResponse(render("review.html", title=title, nonce=nonce).encode(errors="replace"), headers=headers)

    def picture(request: Request) -> Response:
        row, side = request.path_params["row"], THUMBNAIL_SIDE if "small" in request.query_params else PICTURE_SIDE
        with contextlib.suppress(Refusal, OSError):
            if row < len(session.rows) and (shown := session.rows.picture(row)) is not None:
                # The address holds the token, so what a browser keeps is never shown for another run's rows.
                headers = PRIVATE | {"Cache-Control": "private, max-age=600"}
                return Response(as_jpeg(shown, side), media_type="image/jpeg", headers=headers)
        return error("This row has no picture that can be read.", 404)

    def answer(call: Call) -> Any:
        body = call.body()
        session.answer(call.tab, _read_answer(body), body.get("opened") is True, call.view)
        return session.view(call.tab)

    def answer_suspects(call: Call) -> Any:
        # A class is named once for all its rows, so that a full page fits in a request. No name means no mark.
        groups = call.body().get("answers")
        if not (isinstance(groups, dict) and all(isinstance(rows, list) for rows in groups.values())):
            raise Refusal("`answers` must give a list of rows for each class.")
        pairs = ((row, name or None) for name, rows in groups.items() for row in rows)
        sent = [_read_answer({"row": row, "answer": name, "version": 0}) for row, name in pairs]
        return session.answer_suspects(call.tab, sent, call.view) | session.view(call.tab)

    def remove(call: Call) -> Any:
        session.remove(call.tab, _read_answer(call.body() | {"answer": None}), call.view)
        return session.view(call.tab)

    def undo(call: Call) -> Any:
        undone = session.undo(call.tab, call.view)
        listed = session.listed.get(call.tab)
        return undone | session.view(call.tab) | {"start": listed.start if listed else 0}

    def suspects(call: Call) -> Any:
        return lists.suspects(call.tab, call.whole("start"), call.search, "fresh" in call.query)

    return Starlette(
        routes=[
            Route("/", page),
            Route("/picture/{row:int}", picture),
            _action("/view", "GET", lambda call: session.view(call.tab)),
            _action("/status", "GET", lambda call: session.status(call.tab)),
            _action("/suspects", "GET", suspects),
            _action("/answers", "GET", lambda call: lists.answers(call.whole("start"), call.search)),
            _action("/find", "GET", lambda call: lists.find(call.whole("start"), call.search)),
            _action("/open", "GET", lambda call: lists.open(call.whole("row"))),
            _action("/answer", "POST", answer),
            _action("/answer-suspects", "POST", answer_suspects),
            _action("/remove", "POST", remove),
            _action("/undo", "POST", undo),
            _action("/finish", "POST", lambda call: session.finish()),
        ]
    )


def error(message: str, status: int, **details: Any) -> Response:
    return Response(json.dumps({"error": message, **details}), status, PRIVATE, JSONResponse.media_type)


def _action(path: str, method: str, act: Callable[[Call], Any]) -> Route:
    async def endpoint(request: Request) -> Response:
        try:
            found = await run_in_threadpool(act, Call(dict(request.query_params), await request.body()))
        except Conflict as conflict:
            return error(str(conflict), 409, **conflict.details)
        except Refusal as refusal:
            return error(str(refusal), 400)
        except OSError as problem:
            advice = "See that the answers can be written, and that the disk has room, and try again."
            return error(f"That was not saved: {problem.strerror}. {advice}", 507)
        return Response(json.dumps(found), 200, PRIVATE, JSONResponse.media_type)

    return Route(path, endpoint, methods=[method])


def _read_answer(sent: dict[str, Any]) -> Sent:
    with contextlib.suppress(ValueError, KeyError):
        row, name, version = sent["row"], sent["answer"], sent["version"]
        is_name = name is None or (isinstance(name, str) and len(name.encode()) <= MOST_NAME_BYTES)
        if type(row) is int and is_name and type(version) is int:
            return Sent(row, name, version)
    raise Refusal(
        f"An answer must hold a `row`, its `version`, and an `answer` of at most {MOST_NAME_BYTES:,} bytes, or null."
    )
