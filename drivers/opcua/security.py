"""What a source's settings say about security, with its files read."""

from dataclasses import dataclass, field

from asyncua import ua
from asyncua.crypto import security_policies as policies
from asyncua.crypto.uacrypto import x509_from_der
from cryptography import x509

from slurryd.drivers.link import LinkError, mute
from slurryd.drivers.opcua.address import parse_url
from slurryd.drivers.opcua.certificates import (
    Identity,
    check_issued,
    load_certificates,
    load_identity,
    thumbprint,
)
from slurryd.drivers.secrets import locate, read_password
from slurryd.drivers.spec import OpcUaSource

mute("asyncua")

MODES = {
    "none": ua.MessageSecurityMode.None_,
    "sign": ua.MessageSecurityMode.Sign,
    "sign_and_encrypt": ua.MessageSecurityMode.SignAndEncrypt,
}
# Strongest first. The policies that rest on SHA-1 are withdrawn, and never used.
POLICIES = (
    policies.SecurityPolicyAes256Sha256RsaPss,
    policies.SecurityPolicyBasic256Sha256,
    policies.SecurityPolicyAes128Sha256RsaOaep,
)


@dataclass(frozen=True)
class Security:
    source: OpcUaSource
    identity: Identity | None
    trusted: list[x509.Certificate]
    """The pinned certificates, or the authorities."""
    password: str | None = field(repr=False)

    @classmethod
    def load(cls, source: OpcUaSource) -> "Security":
        """Raises SourceError for a file that is missing or unusable."""
        identity, password, trusted = None, None, []
        if source.certificate:
            key = locate(
                "private_key_credential", source.private_key, source.private_key_credential
            )
            identity = load_identity(source.certificate, key)
        if source.server_certificate:
            trusted = load_certificates("server_certificate", source.server_certificate)
        elif source.server_ca:
            trusted = load_certificates("server_ca", source.server_ca)
        if source.username:
            password = read_password(source.password_file, source.password_credential)
        return cls(source, identity, trusted, password)

    def check_server(self, certificate: x509.Certificate) -> None:
        """Raise LinkError unless this is the server that the settings name."""
        if self.source.server_ca:
            check_issued(certificate, self.trusted, parse_url(self.source.url)[0])
        elif certificate not in self.trusted:
            raise LinkError(
                f"the server's certificate {thumbprint(certificate)} is not in server_certificate"
            )

    def choose(self, endpoints: list[ua.EndpointDescription]) -> policies.SecurityPolicy:
        """Return the strongest policy on offer in our mode, for a server that we trust."""
        assert self.identity
        mode = MODES[self.source.security]
        offered = {e.SecurityPolicyUri: e for e in endpoints if e.SecurityMode == mode}
        for policy in POLICIES:
            if endpoint := offered.get(policy.URI):
                # This one takes the first certificate where the server sends its whole chain.
                certificate = x509_from_der(endpoint.ServerCertificate)  # type: ignore[no-untyped-call]
                if certificate is None:
                    raise LinkError("the server shows no certificate")
                self.check_server(certificate)
                return policy(certificate, self.identity.certificate, self.identity.key, mode)
        raise not_offered(f"{self.source.security} with a current policy", endpoints)


def not_offered(wanted: str, endpoints: list[ua.EndpointDescription]) -> LinkError:
    modes = {mode: name for name, mode in MODES.items()}
    offers = dict.fromkeys(
        f"{modes.get(e.SecurityMode, 'invalid')} ({(e.SecurityPolicyUri or '').rpartition('#')[2]})"
        for e in endpoints
    )
    return LinkError(
        f"the server does not offer {wanted}; it offers {', '.join(offers) or 'nothing'}"
    )
