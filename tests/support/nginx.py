"""A real nginx on loopback, with its defaults but for the read timeout and the HTTP version."""

import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support.processes import child, free_port

NGINX = shutil.which("nginx") or shutil.which("/usr/sbin/nginx")
"""Debian keeps it off an ordinary user's PATH."""

_CONFIG = """
daemon off;
master_process off;
pid nginx.pid;
events {{}}
http {{
    access_log off;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    uwsgi_temp_path uwsgi;
    scgi_temp_path scgi;
    server {{
        listen 127.0.0.1:{port};
        location / {{
            proxy_pass {upstream};
            proxy_http_version 1.1;
            proxy_read_timeout {read_timeout_s}s;
        }}
    }}
}}
"""


@contextmanager
def nginx(upstream, read_timeout_s):
    """`upstream` must answer `/health`."""
    if not NGINX:
        raise RuntimeError("nginx is not installed: Debian's package is nginx-light")
    url = f"http://127.0.0.1:{(port := free_port())}"
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "nginx.conf")
        config.write_text(_CONFIG.format(port=port, upstream=upstream, read_timeout_s=read_timeout_s))
        command = [NGINX, "-p", folder, "-c", config, "-e", "stderr"]
        with child(command, url=url, ready=f"{url}/health") as started:
            yield started
