"""horovodrun's rendezvous server listens on every interface. In tests, keep it to loopback."""

import socketserver

_bind = socketserver.TCPServer.server_bind


def _bind_to_loopback(server):
    server.server_address = "127.0.0.1", server.server_address[1]
    _bind(server)


socketserver.TCPServer.server_bind = _bind_to_loopback
