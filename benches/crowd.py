"""Visitors that hold resources: crowd.py KIND COUNT. It prints a line when all are in place.

idle       TLS connections that have made one request
stalled    downloads that are never read
silent     connections that send half a ClientHello
streams    idle connections to a raw port
short      connections to it that make one request and close; it prints the rate of each thousand instead
guessing   wrong passwords from COUNT addresses, without pause
"""

import base64
import socket
import ssl
import sys
import time
from contextlib import suppress

from lab import PUBLIC, RAW_PORT, SITE

LIFETIME = 300
LOCKED_SITE = "locked.example.com"


def connect(number: int, port: int = 443) -> socket.socket:
    connection = socket.socket()
    connection.settimeout(30)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16384)
    connection.bind((f"198.18.0.{number % 250 + 1}", 0))
    connection.connect((PUBLIC, port))
    return connection


def ask(tls: ssl.SSLContext, number: int, path: str, host: str = SITE, header: str = "") -> ssl.SSLSocket:
    connection = tls.wrap_socket(connect(number), server_hostname=host)
    connection.sendall(f"GET {path} HTTP/1.1\r\nHost: {host}\r\n{header}\r\n".encode())
    return connection


def use_raw_port(number: int) -> socket.socket:
    connection = connect(number, RAW_PORT)
    connection.sendall(b"HEAD /small HTTP/1.1\r\nHost: app\r\n\r\n")
    if not connection.recv(2000).startswith(b"HTTP/1.1 200"):
        sys.exit(f"connection {number} was refused")
    return connection


def short_connections(count: int) -> None:
    for _ in range(count // 1000):
        began = time.monotonic()
        for number in range(1000):
            use_raw_port(number).close()
        print(1000 / (time.monotonic() - began))


def main(kind: str, count: int) -> None:
    tls = ssl.create_default_context(cafile="certs/site.crt")
    # On P-384, OpenSSL would take minutes to gather a crowd.
    tls.set_ecdh_curve("X25519")
    deadline = time.monotonic() + LIFETIME
    held: list[socket.socket] = []
    for number in range(0 if kind == "guessing" else count):
        if kind == "silent":
            held.append(connect(number))
            held[-1].sendall(b"\x16\x03\x01\x02\x00\x01\x00\x01\xfc")
            continue
        if kind == "streams":
            held.append(use_raw_port(number))
            continue
        held.append(ask(tls, number, "/endless" if kind == "stalled" else "/small"))
        if not held[-1].recv(2000).startswith(b"HTTP/1.1 200"):
            sys.exit(f"visitor {number} was refused")
    print("ready", flush=True)
    guess = 0
    while kind == "guessing" and time.monotonic() < deadline:
        guess += 1
        credentials = base64.b64encode(f"alice:guess{guess}".encode()).decode()
        with suppress(OSError):
            held = [*held[-100:], ask(tls, guess % count, "/", LOCKED_SITE, f"Authorization: Basic {credentials}\r\n")]
    time.sleep(max(0, deadline - time.monotonic()))


if __name__ == "__main__":
    if sys.argv[1] == "short":
        short_connections(int(sys.argv[2]))
    else:
        main(sys.argv[1], int(sys.argv[2]))
