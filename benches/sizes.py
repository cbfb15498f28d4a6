"""Configs of any size, for `check` and `import`."""

from collections.abc import Callable


def routes(count: int) -> str:
    return "".join(f'[[route]]\nhost = "h{n}.example.com"\nto = "app:80"\n' for n in range(count))


def paths(count: int) -> str:
    return "".join(f'[[route]]\nhost = "example.com"\npath = "/p{n}"\nto = "app:80"\n' for n in range(count))


def caddy_sites(count: int) -> str:
    return "".join(f"h{n}.example.com {{\nreverse_proxy app:80\n}}\n" for n in range(count))


def caddy_paths(count: int) -> str:
    handles = "".join(f"handle /p{n}/* {{\nreverse_proxy app:80\n}}\n" for n in range(count))
    return f"example.com {{\n{handles}}}\n"


def nginx_server(host: str, count: int) -> str:
    locations = "".join(f"location /p{n}/ {{ proxy_pass http://app:80; }}\n" for n in range(count))
    return f"server {{ listen 443 ssl; server_name {host};\n{locations}}}\n"


def nginx_sites(count: int) -> str:
    return "".join(nginx_server(f"h{n}.example.com", 1) for n in range(count))


def nginx_paths(count: int) -> str:
    return nginx_server("example.com", count)


# By row: the command, the file's name, and its text.
CASES: dict[str, tuple[list[str], str, Callable[[int], str]]] = {
    "check, hosts": (["check", "--config"], "doorstep.toml", routes),
    "check, paths on one host": (["check", "--config"], "doorstep.toml", paths),
    "import Caddy, hosts": (["import"], "Caddyfile", caddy_sites),
    "import Caddy, paths on one host": (["import"], "Caddyfile", caddy_paths),
    "import nginx, hosts": (["import"], "nginx.conf", nginx_sites),
    "import nginx, paths on one host": (["import"], "nginx.conf", nginx_paths),
}
