"""Following Dask's settings for TLS, and making a key and settings for those who have none."""

from __future__ import annotations

import os
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import dask
from distributed import Security

ROLES = ("scheduler", "worker", "client")


def protocol(roles: Sequence[str]) -> str:
    """TLS if Dask's settings require encryption, after checking that they have certificates for these roles."""
    if not dask.config.get("distributed.comm.require-encryption", None):
        return "tcp"
    try:
        security = Security()
        if missing := [role for role in roles if security.get_listen_args(role)["ssl_context"] is None]:
            raise ValueError(f"Dask's configuration requires encryption, but has no {missing[0]} certificate.")
    except OSError as error:
        raise ValueError(f"The certificates in Dask's configuration cannot be loaded: {error}") from None
    return "tls"


def worker_options() -> list[str]:
    """For `dask worker`, which does not see settings that were made in this program's code."""
    files = Security().get_tls_config_for_role("worker")
    given = [f"--tls-{name.replace('_', '-')}={files[name]}" for name in ("ca_file", "cert", "key") if files[name]]
    return ["--protocol=tls", *given]


def settings_for(folder: str) -> dict[str, str]:
    """The environment that makes Dask use the key and the certificate in `folder`. The first call makes them."""
    place = Path(folder).absolute()
    key, certificate = place / "key.pem", place / "cert.pem"
    if place.is_file():
        raise ValueError(f"{folder} is a file. Give the folder that holds, or is to hold, key.pem and cert.pem.")
    place.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not key.exists() and not certificate.exists():
        _make_certificate(key, certificate)
    for file in (key, certificate):
        if not file.is_file():
            raise ValueError(f"{folder} has no {file.name}. Copy both key.pem and cert.pem there, or neither.")
    stem = "DASK_DISTRIBUTED__COMM__"
    settings = {f"{stem}REQUIRE_ENCRYPTION": "True", f"{stem}TLS__CA_FILE": str(certificate)}
    for role in map(str.upper, ROLES):
        settings |= {f"{stem}TLS__{role}__CERT": str(certificate), f"{stem}TLS__{role}__KEY": str(key)}
    return settings


def use_key_in(folder: str) -> None:
    """In this process, and in all that it starts."""
    os.environ.update(settings_for(folder))
    dask.config.refresh()


def _make_certificate(key: Path, certificate: Path) -> None:
    curve = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-pkeyopt", "ec_param_enc:named_curve"]
    with tempfile.TemporaryDirectory(dir=key.parent) as drafts:
        command = ["openssl", "req", "-x509", *curve, "-nodes", "-days", "365", "-subj", "/CN=hbpc-dask"]
        command += ["-keyout", key.name, "-out", certificate.name]
        try:
            made = subprocess.run(command, cwd=drafts, umask=0o077, capture_output=True, text=True)
        except FileNotFoundError:
            raise ValueError("Making a key needs the command openssl, which is not installed.") from None
        if made.returncode:
            raise ValueError(f"openssl could not make a key: {made.stderr.strip()}")
        for file in (key, certificate):
            os.replace(Path(drafts) / file.name, file)
