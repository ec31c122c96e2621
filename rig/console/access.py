"""Who may use the console: the holder of its secret, from its own page."""

import hmac
import secrets

from aiohttp import web

#: A browser can set no header on a WebSocket but its list of subprotocols.
SUBPROTOCOL = "fcf-rig"


class Access:
    def __init__(self, port: int) -> None:
        self.secret = secrets.token_urlsafe(24)
        suffix = "" if port == 80 else f":{port}"
        self._hosts = [f"127.0.0.1{suffix}", f"localhost{suffix}"]
        sockets = " ".join(f"ws://{host}" for host in self._hosts)
        self.headers = {
            "Content-Security-Policy": (
                "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
                f"connect-src 'self' {sockets}; base-uri 'none'; form-action 'none'; "
                "frame-ancestors 'none'; require-trusted-types-for 'script'"
            ),
            "Cache-Control": "no-store",
            "Cross-Origin-Opener-Policy": "same-origin",
            "Cross-Origin-Resource-Policy": "same-origin",
            "Referrer-Policy": "same-origin",
            "X-Content-Type-Options": "nosniff",
        }

    def refusal(self, request: web.Request, needs_secret: bool) -> str | None:
        host = request.headers.get("Host")
        if host not in self._hosts:
            return f"the console answers only as {' or '.join(self._hosts)}"
        if request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            return "the request comes from another site's page"
        if needs_secret and not self._has_secret(request):
            return "the operator's secret is missing or wrong"
        return None

    def _has_secret(self, request: web.Request) -> bool:
        offered = request.headers.get("Authorization", "").removeprefix("Bearer ")
        offered = offered or request.headers.get("Sec-WebSocket-Protocol", "").split(",")[-1]
        return offered.isascii() and hmac.compare_digest(offered.strip(), self.secret)
