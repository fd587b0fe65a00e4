"""Certificates made with the openssl command."""

import tempfile
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from .commands import run
from .waiting import PATIENCE

RSA = ("-newkey", "rsa:2048")
P256 = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256")

AUTHORITY = "basicConstraints = critical, CA:true\nkeyUsage = critical, keyCertSign"
PARTY = "basicConstraints = CA:false\nextendedKeyUsage = clientAuth, serverAuth"

# Only `openssl ca` takes both dates in every release.
CA_SETTINGS = """
[ca]
default_ca = own
[own]
database = index
new_certs_dir = .
rand_serial = yes
default_md = sha256
policy = policy
x509_extensions = extensions
[policy]
commonName = supplied
[extensions]
subjectKeyIdentifier = hash
authorityKeyIdentifier = keyid
"""


class Certificate(NamedTuple):
    path: Path
    key: Path

    def fingerprint(self, digest="sha256"):
        printed = run("openssl", "x509", "-noout", "-fingerprint", f"-{digest}", "-in", self.path)
        return printed.strip().partition("=")[2]

    def followed_by(self, *others):
        """The same identity, with more certificates to send along."""
        chain = Path(tempfile.mkdtemp(dir=self.path.parent)) / "chain.crt"
        chain.write_text("".join(each.path.read_text() for each in (self, *others)))
        return Certificate(chain, self.key)


def make(parent, name, issuer=None, *, role=PARTY, key=P256, alternatives=None, days=(-1, 30)):
    """Self-signed if there is no `issuer`. `days` is the validity, counted from now."""
    directory = Path(tempfile.mkdtemp(dir=parent))
    made = Certificate(directory / "own.crt", directory / "own.key")
    names = f"subjectAltName = {alternatives}" if alternatives else ""
    (directory / "settings").write_text(f"{CA_SETTINGS}{role}\n{names}\n")
    (directory / "index").touch()
    start, end = (f"{datetime.now(UTC) + timedelta(days=day):%Y%m%d%H%M%SZ}" for day in days)
    signer = ("-cert", issuer.path) if issuer else ("-selfsign",)
    run(
        *("openssl", "req", "-new", "-nodes", *key, "-subj", f"/CN={name}"),
        *("-keyout", made.key, "-out", "request"),
        cwd=directory,
        # The search for a long RSA key's primes takes seconds, and now and then many more.
        timeout=10 * PATIENCE,
    )
    run(
        *("openssl", "ca", "-batch", "-notext", "-config", "settings", "-in", "request"),
        *("-startdate", start, "-enddate", end, *signer, "-keyfile", (issuer or made).key),
        *("-out", made.path),
        cwd=directory,
    )
    return made
