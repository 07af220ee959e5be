"""Certificates, secrets, and secured links to the virtual PLC."""

import json
import logging
import stat
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import Client, Server, ua
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from structlog.testing import capture_logs

from slurryd.drivers.connect import open_driver
from slurryd.drivers.link import LinkError
from slurryd.drivers.opcua.certificates import (
    check_issued,
    load_certificates,
    load_identity,
    thumbprint,
)
from slurryd.drivers.opcua.server import listen
from slurryd.drivers.secrets import read_password
from slurryd.drivers.serve import serve
from slurryd.drivers.spec import SourceError
from tests.drivers.kit import FLOW, REFERENCE, Store, good, identity, node, opcua, started
from tests.drivers.proxy import Proxy
from tests.ports import free_port

TAGS = {FLOW: node("FT"), REFERENCE: node("SC")}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pki")
    for name in ("client", "server", "stranger"):
        identity(folder, name)
    (folder / "password").write_text("hunter2\n")
    (folder / "wrong").write_text("hunter3\n")
    return folder


def secured(files, port=None, **changes):
    keys = {
        "certificate": "client.der",
        "private_key": "client.key",
        "server_certificate": "server.der",
        "password_file": "password",
    } | changes
    keys = {key: value and files / value for key, value in keys.items()}
    return opcua(port, security="sign_and_encrypt", username="slurryd", **keys)


async def test_a_secured_rehearsal_admits_only_the_files_own_client(files, caplog):
    port, memory = free_port(), Store({FLOW: 64})
    server = thumbprint(load_certificates("", files / "server.der")[0])
    refused = [
        (secured(files, port, password_file="wrong"), "check username and the password"),
        (secured(files, port, server_certificate="stranger.der"), f"{server} is not in"),
        (secured(files, port, certificate="stranger.der", private_key="stranger.key"), "Denied"),
        (secured(files, port).model_copy(update={"security": "sign"}), "does not offer sign"),
        (
            opcua(port),
            "does not offer security: none; it offers sign_and_encrypt (",
        ),
    ]
    with capture_logs() as logs, caplog.at_level(logging.DEBUG):
        async with serve(secured(files, port), TAGS, memory):
            async with started(secured(files, port), TAGS) as driver:
                assert await driver.write({REFERENCE: 900}) == {}
                assert good(await driver.read()) == {FLOW: 64, REFERENCE: 900}
                assert "hunter" not in repr(vars(driver))
            for source, words in refused:
                async with started(source, TAGS) as driver:
                    assert words in (await driver.write({REFERENCE: 1}))[REFERENCE]

            # A client that ignores the list of endpoints gets no session on the discovery channel.
            client = Client(opcua(port).url)
            await client.connect_sessionless()
            with pytest.raises(ua.UaError, match="No matching"):
                await client.create_session()
            with pytest.raises(ua.UaStatusCodeError):
                await client.activate_session("slurryd", "hunter2")
            client.disconnect_socket()
    assert memory.writes == [(REFERENCE, 900)]
    assert logs and "hunter" not in f"{logs}{caplog.text}"
    assert not [record for record in caplog.records if record.name.startswith("asyncua")]


async def test_a_rehearsal_without_the_servers_key_says_what_to_change(files, tmp_path):
    (tmp_path / "plc.der").write_bytes((files / "server.der").read_bytes())
    with pytest.raises(SourceError, match="slurryd certificate --name rehearsal"):
        async with serve(secured(files, server_certificate=tmp_path / "plc.der"), TAGS, Store()):
            pass


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"certificate": "absent"}, "certificate: cannot read .*no such file"),
        ({"certificate": "password"}, "certificate: .* is not a certificate"),
        ({"private_key": "password"}, "private_key: .* is not a private key"),
        ({"private_key": "stranger.key"}, "private_key: .* is not the key of"),
        ({"server_certificate": "server.key"}, "server_certificate: .* is not a certificate"),
        ({"password_file": "."}, "password_file: .* is not a file"),
        ({"password_file": "client.key"}, "password_file: .* must hold one line"),
        ({"password_file": "client.der"}, "password_file: .* is not UTF-8"),
    ],
)
def test_an_unusable_file_is_named_and_not_quoted(files, changes, message):
    with pytest.raises(SourceError, match=f"^sources.gate.{message}") as caught:
        open_driver("gate", secured(files, **changes), TAGS)
    assert "hunter" not in str(caught.value) and "BEGIN" not in str(caught.value)


def test_secrets_come_from_systemd_credentials(files, monkeypatch):
    source = secured(files).model_copy(
        update={
            "private_key": None,
            "private_key_credential": "client.key",
            "password_file": None,
            "password_credential": "password",
        }
    )
    monkeypatch.delenv("CREDENTIALS_DIRECTORY", raising=False)
    with pytest.raises(SourceError, match=r"LoadCredential=client\.key"):
        open_driver("gate", source, TAGS)
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(files))
    assert open_driver("gate", source, TAGS).health.detail == "not started"
    assert read_password(None, "password") == "hunter2"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_saved_on_windows_load(files, tmp_path, encoding):
    [original] = load_certificates("", files / "server.der")
    pem = original.public_bytes(serialization.Encoding.PEM).decode()
    for name, text in (("pem", pem * 2), ("password", "contraseña \n  \n")):
        (tmp_path / name).write_text(text, encoding, newline="\r\n")
    assert load_certificates("", tmp_path / "pem") == [original] * 2
    assert read_password(tmp_path / "password", None) == "contraseña "


def issue(signer, holder, extension, days=1):
    now = datetime.now(UTC)
    return (
        x509.CertificateBuilder(signer.certificate.subject, holder.certificate.subject)
        .public_key(holder.key.public_key())
        .serial_number(1)
        .not_valid_before(now - timedelta(days=9))
        .not_valid_after(now + timedelta(days=days))
        .add_extension(extension, critical=False)
        .sign(signer.key, hashes.SHA256())
    )


def test_an_authority_vouches_only_for_the_host_and_days_it_signed(files):
    ca, plc = (load_identity(files / f"{n}.der", files / f"{n}.key") for n in ("client", "server"))
    root = issue(ca, ca, x509.BasicConstraints(ca=True, path_length=0))
    host = x509.SubjectAlternativeName([x509.DNSName("PLC1")])
    check_issued(issue(ca, plc, host), [root], "plc1")
    for shown, authority, name, message in [
        (issue(ca, plc, host), root, "plc2", "not issued for plc2"),
        (issue(ca, plc, host, days=-1), root, "plc1", "valid only from"),
        (issue(plc, plc, host), root, "plc1", "not issued by"),
        (issue(ca, plc, host), ca.certificate, "plc1", "not issued by"),
    ]:
        with pytest.raises(LinkError, match=message):
            check_issued(shown, [authority], name)


def test_the_command_makes_a_private_pair_and_does_not_overwrite_it(cli, tmp_path):
    folder = tmp_path / "pki"
    hosts = ("--host", "ctl1", "--host", "127.0.0.1")
    facts = json.loads(cli("certificate", folder, *hosts, "--json").out)
    public, key = folder / "slurryd.der", folder / "slurryd.key"
    made = load_identity(public, key)
    assert facts["thumbprint"] == thumbprint(made.certificate)
    assert facts["application_uri"] == made.uri == "urn:ctl1:slurryd"
    assert stat.S_IMODE(key.stat().st_mode) == 0o600

    again = cli("certificate", folder)
    assert again.code == 2 and "--force" in again.err
    assert load_identity(public, key).certificate == made.certificate
    key.chmod(0o644)
    assert f'private_key: "{key}"' in cli("certificate", folder, "--force").out
    assert load_identity(public, key).certificate != made.certificate
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    assert sorted(folder.iterdir()) == [public, key]


@pytest.mark.parametrize("option", [("--name", "../x"), ("--host", "planta ñ")])
def test_the_command_refuses_a_bad_name(cli, tmp_path, option):
    result = cli("certificate", tmp_path, *option)
    assert result.code == 2 and option[0] in result.err
    assert not list(tmp_path.iterdir())


@asynccontextmanager
async def asyncuas_own(files, policies):
    server, port = Server(), free_port()
    await server.init()
    server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
    await server.load_certificate(files / "server.der")
    await server.load_private_key(files / "server.key", format="pem")
    server.set_security_policy(policies)
    async with listen(server, "127.0.0.1", port):
        yield server, port


async def test_an_encrypted_login_is_chosen_and_a_withdrawn_policy_is_named(files):
    kinds = ua.SecurityPolicyType
    async with asyncuas_own(files, [kinds.NoSecurity, kinds.Basic128Rsa15_SignAndEncrypt]) as found:
        server, port = found
        async with started(secured(files, port), TAGS) as driver:
            offer = "it offers none (None), sign_and_encrypt (Basic128Rsa15)"
            assert driver.health.detail.endswith(offer)

        policy = "http://opcfoundation.org/UA/SecurityPolicy#"
        server.iserver.endpoints[0].UserIdentityTokens = [
            ua.UserTokenPolicy(name, ua.UserTokenType.UserName, SecurityPolicyUri=policy + name)
            for name in ("None", "Basic256Sha256")
        ]
        async with Proxy(port) as proxy:
            source = opcua(proxy.port, username="slurryd", password_file=files / "password")
            async with started(source, TAGS) as driver:
                assert driver.health.connected
        assert b"slurryd" in proxy.sent and b"hunter2" not in proxy.sent
