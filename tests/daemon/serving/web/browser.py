"""Headless Chromium, driven over its DevTools protocol."""

import asyncio
import base64
import itertools
import os
import shutil
import signal
from contextlib import asynccontextmanager, suppress

import aiohttp

_FLAGS = (
    *("--headless", "--disable-gpu", "--disable-dev-shm-usage", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
    *("--disable-extensions", "--no-proxy-server", "--remote-debugging-port=0"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)


class Tab:
    def __init__(self, socket):
        self._socket, self._ids = socket, itertools.count()
        self.events = []

    async def call(self, method, **params):
        ours = next(self._ids)
        await self._socket.send_json({"id": ours, "method": method, "params": params})
        while (message := await self._socket.receive_json(timeout=60)).get("id") != ours:
            self.events.append(message)
        assert "error" not in message, message
        return message["result"]

    def seen(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    async def resize(self, width, height):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        await self.call("Emulation.setDeviceMetricsOverride", **size)

    async def open(self, url):
        await self.call("Page.navigate", url=url)
        await self.until(f"location.href === {url!r} && document.querySelector('h1') !== null")

    async def value(self, expression):
        reply = await self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in reply, reply
        return reply["result"].get("value")

    async def texts(self, selector):
        return await self.value(
            f"[...document.querySelectorAll({selector!r})].map(e => e.textContent)"
        )

    async def until(self, expression):
        for _ in range(300):
            if await self.value(expression):
                return
            await asyncio.sleep(0.1)
        raise AssertionError(f"never {expression}: {await self.texts('#stale')}")

    async def screenshot(self):
        return base64.b64decode((await self.call("Page.captureScreenshot"))["data"])


async def _debugging_port(profile):
    for _ in range(600):
        with suppress(FileNotFoundError, IndexError):
            return int((profile / "DevToolsActivePort").read_text().split()[0])
        await asyncio.sleep(0.1)
    raise AssertionError("Chromium did not start")


@asynccontextmanager
async def browser(profile):
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    assert program, "chromium is not on PATH"
    flags = [*_FLAGS, f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
    quiet = dict.fromkeys(("stdout", "stderr"), asyncio.subprocess.DEVNULL)
    process = await asyncio.create_subprocess_exec(
        program, *flags, "about:blank", start_new_session=True, **quiet
    )
    try:
        address = f"http://127.0.0.1:{await _debugging_port(profile)}"
        async with aiohttp.ClientSession() as session:
            target = await (await session.put(f"{address}/json/new")).json()
            async with session.ws_connect(target["webSocketDebuggerUrl"], max_msg_size=0) as socket:
                tab = Tab(socket)
                for domain in ("Runtime", "Log", "Network"):
                    await tab.call(f"{domain}.enable")
                await tab.resize(1440, 900)
                yield tab
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        await process.wait()
