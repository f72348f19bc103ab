"""A throwaway authority, and a certificate for loopback that servers and clients can both use."""

from pathlib import Path
from typing import NamedTuple

import trustme
from cryptography.hazmat.primitives import serialization


class Certificates(NamedTuple):
    ca: Path
    cert: Path
    key: Path
    key_and_cert: Path


def make(folder):
    authority = trustme.CA()
    leaf = authority.issue_cert("127.0.0.1", "localhost")
    key = serialization.load_pem_private_key(leaf.private_key_pem.bytes(), None).private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.PKCS8,  # The only form that Kafka reads.
        serialization.NoEncryption(),
    )
    cert = leaf.cert_chain_pems[0].bytes()
    files = Certificates(*(Path(folder) / f"{name}.pem" for name in Certificates._fields))
    for file, data in zip(files, (authority.cert_pem.bytes(), cert, key, key + cert), strict=True):
        file.write_bytes(data)
    return files
