"""Provide the certificates with which Packsight and a Dask cluster know each other."""

from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from distributed import Security

from packsight_compute.runtime.settings import Settings
from packsight_models.protocol.errors import InputError

_VALID_FROM = datetime(1970, 1, 1, tzinfo=UTC)
_VALID_TO = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)
"""RFC 5280's value for a certificate with no expiry. The key lasts only as long as the cluster runs."""


def own_cluster_security() -> Security:
    """Make a new key and certificate for all the parts of a cluster that we run.

    Dask's `Security.temporary` does the same, but its certificate expires after a year of uptime.
    """
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "packsight-dask")])
    certificate = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=_VALID_FROM,
        not_valid_after=_VALID_TO,
    ).sign(key, hashes.SHA256())
    certificate_pem = certificate.public_bytes(serialization.Encoding.PEM).decode()
    key_pem = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    ).decode()
    return Security(
        require_encryption=True,
        tls_ca_file=certificate_pem,
        tls_client_cert=certificate_pem,
        tls_client_key=key_pem,
        tls_scheduler_cert=certificate_pem,
        tls_scheduler_key=key_pem,
        tls_worker_cert=certificate_pem,
        tls_worker_key=key_pem,
    )


def scheduler_security(address: str, settings: Settings, root: Path) -> Security:
    """Return the certificates for a remote scheduler: those in the fleet's settings, or else Dask's own.

    Args:
        address: The scheduler's address.
        settings: The fleet's settings.
        root: The fleet's folder, which the paths in them are relative to.

    Raises:
        InputError: The settings do not suit the address, or their files cannot be used.
    """
    security = _from_settings(settings, root) or Security()
    if not address.startswith(("tls://", "wss://")):
        if security.require_encryption:
            raise InputError(f"The settings ask for TLS, so give the scheduler {address} as tls://HOST:PORT.")
        return security
    files = security.get_tls_config_for_role("client")
    if not (files["ca_file"] and files["cert"]):
        raise InputError(
            f"The scheduler {address} needs the settings scheduler_ca_file, scheduler_cert_file and "
            "scheduler_key_file. Set them."
        )
    try:
        security.get_connection_args("client")
    except OSError as error:
        raise InputError(
            f"The certificates for the scheduler cannot be used ({error}). Check that scheduler_ca_file, "
            "scheduler_cert_file and scheduler_key_file name PEM files that this user can read."
        ) from error
    return security


def _from_settings(settings: Settings, root: Path) -> Security | None:
    files = {
        "tls_ca_file": settings.scheduler_ca_file,
        "tls_client_cert": settings.scheduler_cert_file,
        "tls_client_key": settings.scheduler_key_file,
    }
    paths = {name: str(root / file) for name, file in files.items() if file}
    return Security(require_encryption=True, **paths) if paths else None
