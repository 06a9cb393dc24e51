"""Servers on loopback: those of docker-compose.yml as plain processes, and some small ones."""

import json
import os
import re
import shlex
import socket
import subprocess
import threading
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import psutil
import yaml

from tests.support import ROOT

COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


# Below the range that the kernel hands out, so that no client takes one before its server binds.
_PORTS = iter(range(20_000 + os.getpid() % 100 * 100, 32_768))


def free_port():
    for port in _PORTS:
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    raise AssertionError("no free port")


def wait_until(condition, what, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.2)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def process(command, log, environment=None):
    """Ends the process and its descendants afterwards."""
    with log.open("a") as stream:
        settings = {"stdout": stream, "stderr": stream, "cwd": log.parent}
        started = psutil.Popen(command, env=os.environ | (environment or {}), **settings)
    try:
        yield started
    finally:
        family = [started, *started.children(recursive=True)] if started.poll() is None else []
        for member in family:
            with suppress(psutil.NoSuchProcess):
                member.kill()
        started.wait()


@contextmanager
def services(folder, *names, extra=None):
    """Start the named services in order. Yields the real port for each one in the file."""
    ports = {port: free_port() for port in (7077, 8080, 8786, 8787, 9000)}
    with ExitStack() as stack:
        for name in names:
            service = COMPOSE[name]
            command = re.sub(
                r"0\.0\.0\.0|spark-master|dask-scheduler", "127.0.0.1", service["command"]
            )
            command = re.sub(r"\b\d{4}\b", lambda port: str(ports[int(port[0])]), command)
            command = shlex.split(command.replace("/tmp/", f"{folder}/")) + (extra or {}).get(
                name, []
            )
            environment = {k: v for k, v in service["environment"].items() if k.startswith("SPARK")}
            environment["SPARK_LOG_DIR"] = str(folder)
            for _ in range(service.get("deploy", {}).get("replicas", 1)):
                stack.enter_context(process(command, folder / f"{name}.log", environment))
            for published in service.get("ports", [])[:1]:
                port = ports[int(published.split(":")[-1])]
                wait_until(lambda: is_listening(port), name)  # noqa: B023
        yield ports


class Handler(BaseHTTPRequestHandler):
    def answer(self, status, headers, body):
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        with suppress(ConnectionError):
            self.wfile.write(body * (self.command != "HEAD"))

    def log_message(self, *arguments):
        """Quiet, as tests read standard error."""


class Pages(Handler):
    """Answers from `server.pages`, whose values are bytes or a status, as `server.manner` says."""

    def do_GET(self):
        self.server.requests.append(self.path)
        page = self.server.pages.get(self.path, self.server.pages.get("*", 404))
        status, body = (page, b"") if isinstance(page, int) else (200, page)
        headers = {"Accept-Ranges": "none"} if self.server.manner == "declared" else {}
        asked = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if asked and body and self.server.manner == "ranges":
            start, size = int(asked[1]), len(body)
            status, body = 206, body[start : int(asked[2]) + 1]
            headers["Content-Range"] = f"bytes {start}-{start + len(body) - 1}/{size}"
        if self.server.manner != "sizeless":
            headers["Content-Length"] = len(body)
        self.answer(status, headers, body)

    do_HEAD = do_GET


class Counting(Handler):
    """Passes reads on to `server.target`, and lists them."""

    def do_GET(self):
        self.server.requests.append(f"{self.command} {self.path}")
        with closing(HTTPConnection(self.server.target)) as target:
            target.request(self.command, self.path, headers=dict(self.headers))
            response = target.getresponse()
            headers = {k: v for k, v in response.getheaders() if k not in ("Server", "Date")}
            self.answer(response.status, headers, response.read())

    do_HEAD = do_GET


class WebHdfs(Handler):
    """As in HDFS, a rename onto a file says false, unless it may overwrite. No gateway's may."""

    def do_GET(self):
        server, url = self.server, urlsplit(self.path)
        path, query = url.path.removeprefix("/webhdfs/v1"), dict(parse_qsl(url.query))
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        files, operation, status, reply = server.files, query["op"], 200, {}
        if operation in ("CREATE", "APPEND"):
            files[path] = files.get(path, b"") * (operation == "APPEND") + body
        elif path not in files:
            status, reply = 404, {"exception": "FileNotFoundException", "message": path}
            reply = {"RemoteException": reply}
        elif operation == "GETFILESTATUS":
            reply = {"FileStatus": {"type": "FILE", "length": len(files[path])}}
        elif operation == "DELETE":
            del files[path]
        else:
            overwrites = query.get("renameoptions") == "OVERWRITE" and not server.is_gateway
            is_free = overwrites or query["destination"] not in files
            reply = {"boolean": is_free and not server.refuses}
            if reply["boolean"]:
                files[query["destination"]] = files.pop(path)
                server.was_ever_missing |= "/." not in path
        self.answer(status, {"Location": server.url + self.path}, json.dumps(reply).encode())

    do_PUT = do_POST = do_DELETE = do_GET


@contextmanager
def _serving(handler, **state):
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        vars(server).update(state, url=f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def web_server():
    return _serving(Pages, pages={}, requests=[], manner="ranges")


def counting_proxy(url):
    return _serving(Counting, target=urlsplit(url).netloc, requests=[])


def webhdfs_server(is_gateway):
    return _serving(WebHdfs, files={}, is_gateway=is_gateway, refuses=False, was_ever_missing=False)


def run(*command, environment=None, cwd=ROOT):
    done = subprocess.run(
        list(map(str, command)),
        env=os.environ | (environment or {}),
        cwd=cwd,
        text=True,
        capture_output=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr[-4000:]
    return done.stdout
