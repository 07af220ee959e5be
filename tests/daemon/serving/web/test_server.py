import asyncio
import json
import socket
from contextlib import suppress

import pytest

from slurryd.daemon.errors import InputError
from slurryd.daemon.serving.web import allowance, page
from slurryd.daemon.serving.web import connection as http
from slurryd.daemon.serving.web.allowance import Allowance
from slurryd.daemon.serving.web.cache import CachedBody
from slurryd.daemon.serving.web.health import Health
from slurryd.daemon.serving.web.server import serve_http
from tests.daemon.serving.web.kit import Plant, Scrape
from tests.loop import rig

REQUEST = b"GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n"


@pytest.fixture
async def plant():
    async with Plant().served() as plant:
        plant.run(3)
        yield plant


async def rest_of(connection):
    """All that the server sends until it hangs up."""
    reader, writer = connection
    try:
        with suppress(ConnectionResetError):
            return await asyncio.wait_for(reader.read(), 5)
        return b""
    finally:
        writer.close()


async def exchange(plant, data):
    connection = await plant.connect()
    connection[1].write(data)
    return await rest_of(connection)


async def test_status_is_the_boards(plant):
    status, text, headers = await plant.get("/status")
    assert (status, headers["Cache-Control"]) == (200, "no-store")
    assert json.loads(text)["stations"] == plant.board.as_json()["stations"]


async def test_health_follows_the_cycle():
    async with Plant().served() as plant:
        assert (await plant.get("/healthz"))[:2] == (503, "no cycle has finished yet\n")
        plant.run(1)
        assert (await plant.get("/healthz"))[:2] == (200, "ok\n")
        plant.board.failed_cycles += 1
        assert (await plant.get("/healthz"))[:2] == (503, "the cycle fails\n")
        plant.run(1)
        assert (await plant.get("/healthz"))[0] == 200
        plant.run(1, age_s=500)
        assert (await plant.get("/healthz"))[:2] == (503, "the cycle has stalled\n")


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE", "PATCH", "OPTIONS"])
async def test_it_is_read_only(plant, method):
    status, _, headers = await plant.get("/status", method, data=b"x=1")
    assert (status, headers["Allow"]) == (405, "GET, HEAD")


async def test_other_paths_are_not_found_and_head_has_no_body(plant):
    assert (await plant.get("/page.py"))[0] == 404
    assert (await plant.get("/metrics", "HEAD"))[:2] == (200, "")


async def test_the_page_allows_nothing_from_outside(plant):
    policy = (await plant.get("/"))[2]["Content-Security-Policy"]
    sources = {word for part in policy.split(";") for word in part.split()[1:]}
    assert policy.startswith("default-src 'none'")
    assert {s for s in sources if "sha256-" not in s} == {"'none'", "'self'", "data:", "'script'"}


async def test_a_port_in_use_is_a_clear_error():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        plant = Plant()
        http = plant.board.settings.http.model_copy(update={"port": taken.getsockname()[1]})
        plant.board.settings = plant.board.settings.model_copy(update={"http": http})
        with pytest.raises(InputError, match="http: cannot listen on 127"):
            async with serve_http(plant.board):
                pass
    assert plant.board.listeners == []


async def test_a_body_that_cannot_be_rendered_raises_an_alarm(plant, monkeypatch):
    with monkeypatch.context() as broken:
        broken.setattr(page, "curves", lambda *_: 1 / 0)
        assert (await plant.get("/view"))[0] == 500
        assert "ZeroDivisionError" in plant.board.troubles["task_failed", "/view"]
        assert (await plant.get("/metrics"))[0] == 200
    assert (await plant.get("/view"))[0] == 200
    assert plant.board.troubles == {}


async def test_a_body_is_rendered_once_a_cycle_but_at_once_on_trouble(monkeypatch):
    monkeypatch.setattr("slurryd.daemon.serving.web.cache._LONGEST_KEPT_S", 1e6)
    plant, renders = Plant(rig()), []
    plant.run(1)
    health = Health(plant.board)

    def render():
        renders.append(plant.board.latest.cycle)
        yield health.trouble().encode()

    cached = CachedBody(plant.board, health, render)
    await asyncio.gather(*(cached.get() for _ in range(20)))
    plant.run(1)
    await asyncio.sleep(0.1)
    assert await cached.get() == b""
    plant.board.failed_cycles += 1
    assert await cached.get() == b"the cycle fails"
    assert renders == [1, 2, 2]


async def test_a_greedy_client_is_refused_and_a_scrape_is_not(plant, monkeypatch):
    monkeypatch.setattr(allowance, "BURST", 3)
    monkeypatch.setattr(allowance, "REQUESTS_PER_S", 0)
    replies = [await plant.get("/status") for _ in range(5)]
    assert [reply[0] for reply in replies] == [200, 200, 200, 429, 429]
    assert replies[-1][2]["Retry-After"] == "1"
    assert (await plant.get("/status", headers={"User-Agent": "other"}))[0] == 200
    assert Scrape((await plant.get("/metrics"))[1]).values("http_refused_total") == [2]


def test_an_allowance_refills_and_forgets_old_clients():
    bucket = Allowance()
    assert sum(bucket.take("a", 0) for _ in range(500)) == allowance.BURST
    assert sum(bucket.take("a", 1) for _ in range(500)) == allowance.REQUESTS_PER_S
    assert all(bucket.take(client, 1) for client in range(allowance.MAX_CLIENTS))
    assert bucket.take("a", 1)


async def test_a_connection_carries_one_request(plant):
    assert (await exchange(plant, REQUEST * 20)).count(b"HTTP/1.1 200") == 1


async def test_a_request_may_come_in_parts_and_with_bare_line_feeds(plant):
    connection = await plant.connect()
    for part in (b"GET /healthz HTTP/1.0\n", b"\n"):
        connection[1].write(part)
        await asyncio.sleep(0.1)
    connection[1].write_eof()
    assert (await rest_of(connection)).endswith(b"\r\n\r\nok\n")


async def test_bad_requests_are_refused_without_a_log(plant, caplog, capsys):
    long = b"GET / HTTP/1.1\r\nX: " + b"x" * http.MAX_HEADER_BYTES
    assert (await exchange(plant, long)).startswith(b"HTTP/1.1 431")
    assert b" 400 " in await exchange(plant, b"\x16\x03 not HTTP\r\n\r\n")
    assert caplog.records == []
    assert capsys.readouterr().err == ""


@pytest.fixture
def limits(request, monkeypatch):
    """Name it before `plant`, which starts the server."""
    monkeypatch.setattr(http, "LIMITS", http.LIMITS._replace(**request.param))


@pytest.mark.parametrize("limits", [{"first_request_s": 0.1}], indirect=True)
async def test_a_slow_client_is_cut_off(limits, plant):
    assert await exchange(plant, REQUEST[:10]) == b""


@pytest.mark.parametrize("limits", [{"connections": 4}], indirect=True)
async def test_idle_connections_give_way_and_cost_only_their_own_address(limits, plant):
    patient = await plant.connect(local_addr=("127.0.0.2", 0))
    idle = [await plant.connect() for _ in range(8)]
    assert (await plant.get("/metrics"))[0] == 200
    assert [await rest_of(connection) for connection in idle[:6]] == [b""] * 6
    for connection in (patient, *idle[6:]):
        connection[1].write(REQUEST)
        assert (await rest_of(connection)).endswith(b"ok\n")
