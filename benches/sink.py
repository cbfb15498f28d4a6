"""An app that takes an upload as fast as it comes, and keeps none of it. For /endless it repeats 103."""

import re
import socket
import sys
import threading
from contextlib import suppress


def serve(connection: socket.socket) -> None:
    scratch = bytearray(1 << 20)
    with connection, suppress(ConnectionError):
        while received := connection.recv(65536):
            head, _, early = received.partition(b"\r\n\r\n")
            while head.startswith(b"GET /endless "):
                connection.sendall(b"HTTP/1.1 103 Early Hints\r\nLink: </" + b"a" * 4000 + b">\r\n\r\n")
            length = re.search(rb"content-length: *(\d+)", head, re.IGNORECASE)
            left = (int(length[1]) if length else 0) - len(early)
            while left > 0 and (count := connection.recv_into(scratch, 0, socket.MSG_TRUNC)):
                left -= count
            connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")


if __name__ == "__main__":
    listener = socket.create_server(("", int(sys.argv[1])))
    while True:
        threading.Thread(target=serve, args=(listener.accept()[0],), daemon=True).start()
