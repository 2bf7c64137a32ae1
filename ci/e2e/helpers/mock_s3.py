"""An S3 service on loopback that checks each signature with botocore, lists in short pages, and fails on request."""

import base64
import hashlib
import re
import ssl
import threading
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

KEY_ID, SECRET, REGION = "AKIDOFTHETESTS", "secret/of+the/tests", "eu-test-1"
PAGE = 3

Answer = tuple[int, bytes]


def error(status: int, code: str, message: str = "") -> Answer:
    return status, f"<Error><Code>{code}</Code><Message>{escape(message)}</Message></Error>".encode()


class MockS3(ThreadingHTTPServer):
    """It has the bucket "test". `interfere` gets a request and its effect, and answers, or hangs up with None."""

    daemon_threads = True

    def __init__(self, certificates: Path | None = None) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        if certificates:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificates / "server-cert.pem", certificates / "server-key.pem")
            self.socket = context.wrap_socket(self.socket, server_side=True)
        self.url = f"http{'s' if certificates else ''}://127.0.0.1:{self.server_port}"
        self.env = {"AWS_ENDPOINT_URL": self.url, "AWS_ACCESS_KEY_ID": KEY_ID, "AWS_SECRET_ACCESS_KEY": SECRET,
                    "AWS_REGION": REGION}
        self.objects: dict[str, bytes] = {}
        self.requests: list[str] = []
        self.honours_conditions = True
        self.interfere: Callable[[str, Callable[[], Answer]], Answer | None] = lambda _request, effect: effect()
        self.lock = threading.Lock()

    def __enter__(self) -> "MockS3":
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def handle_error(self, *_: object) -> None:
        """Clients are killed, and hang up."""


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: MockS3

    def log_message(self, *_: object) -> None:
        pass

    def answer(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        request = f"{self.command} {self.path}"
        self.server.requests.append(request)
        answer = self.server.interfere(request, lambda: self.refusal(body) or self.perform(body))
        if answer is None:
            self.close_connection = True
            return
        self.send_response(answer[0])
        self.send_header("Content-Length", str(len(answer[1])))
        self.end_headers()
        self.wfile.write(answer[1])

    do_GET = do_PUT = do_POST = do_DELETE = answer

    def refusal(self, body: bytes) -> Answer | None:
        found = re.fullmatch(r"AWS4-HMAC-SHA256 Credential=(.*?)/\d+/(.*?)/s3/aws4_request, ?SignedHeaders=(.*?), ?"
                             r"Signature=(.*)", self.headers["Authorization"])
        assert found
        request = AWSRequest(self.command, self.server.url + self.path,
                             {name: self.headers[name] for name in found[3].split(";")})
        request.context["timestamp"] = self.headers["x-amz-date"]
        signer = S3SigV4Auth(Credentials(KEY_ID, SECRET), "s3", REGION)
        signature = signer.signature(signer.string_to_sign(request, signer.canonical_request(request)), request)
        if (found[1], found[4]) != (KEY_ID, signature):
            return error(403, "SignatureDoesNotMatch", f"You sent {self.headers['Authorization']}")
        if self.headers["x-amz-content-sha256"] != hashlib.sha256(body).hexdigest():
            return error(400, "XAmzContentSHA256Mismatch")
        return None

    def perform(self, body: bytes) -> Answer:
        url = urlsplit(self.path)
        bucket, _, key = unquote(url.path)[1:].partition("/")
        objects = self.server.objects
        if bucket != "test":
            return error(404, "NoSuchBucket")
        with self.server.lock:
            if self.command == "PUT":
                if self.headers["If-None-Match"] == "*" and self.server.honours_conditions and key in objects:
                    return error(412, "PreconditionFailed")
                objects[key] = body
                return 200, b""
            if self.command == "GET":
                return self.read(key) if key else self.page(dict(parse_qsl(url.query)))
            if self.command == "POST":
                assert base64.b64decode(self.headers["Content-MD5"]) == hashlib.md5(body).digest()
            for each in [key] if key else [item.text or "" for item in ElementTree.fromstring(body).iter("Key")]:
                objects.pop(each, None)
            return (204, b"") if key else (200, b"<DeleteResult/>")

    def read(self, key: str) -> Answer:
        if key not in self.server.objects:
            return error(404, "NoSuchKey")
        first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
        part = self.server.objects[key][first:last + 1]
        return (206, part) if part else error(416, "InvalidRange")

    def page(self, query: dict[str, str]) -> Answer:
        after = query.get("continuation-token", "").removeprefix("+/= ")
        keys = sorted(key for key in self.server.objects if key.startswith(query["prefix"]) and key > after)
        items = "".join(f"<Contents><Key>{escape(key)}</Key><Size>{len(self.server.objects[key])}</Size></Contents>"
                        for key in keys[:PAGE])
        if len(keys) > PAGE:
            token = escape(f"+/= {keys[PAGE - 1]}")
            items += f"<IsTruncated>true</IsTruncated><NextContinuationToken>{token}</NextContinuationToken>"
        return 200, f"<ListBucketResult>{items}</ListBucketResult>".encode()
