import asyncio
import itertools
from types import SimpleNamespace

from slurryd.daemon.serving.scada import time_share as module
from slurryd.daemon.serving.scada.time_share import SHARE, CyclePriority, TimeShare, Usage


async def work(share, usage, done, name):
    async with share.take(usage):
        done.append(name)


async def test_a_light_user_goes_before_heavy_ones_that_came_first():
    share, done = TimeShare(lambda: False), []
    accounts = {"heavy": Usage(2), "less heavy": Usage(1), "light": Usage()}
    await asyncio.gather(*(work(share, usage, done, name) for name, usage in accounts.items()))
    assert done == ["light", "less heavy", "heavy"]


async def test_work_is_followed_by_a_rest_in_proportion(monkeypatch):
    clock = itertools.count(0, 0.01)
    monkeypatch.setattr(module, "time", SimpleNamespace(perf_counter=lambda: next(clock)))
    share, loop = TimeShare(lambda: False), asyncio.get_running_loop()
    began = loop.time()
    await asyncio.gather(*(work(share, Usage(), [], "") for _ in range(4)))
    assert loop.time() - began >= 3 * (0.01 / SHARE - 0.01) - 1e-3


async def test_a_waiter_cancelled_at_any_moment_blocks_nobody():
    for steps in range(5):
        share, done = TimeShare(lambda: False), []
        first = asyncio.create_task(work(share, Usage(), done, "first"))
        second = asyncio.create_task(work(share, Usage(), done, "second"))
        for _ in range(steps):
            await asyncio.sleep(0)
        first.cancel()
        await asyncio.wait_for(second, 10)
        assert done[-1] == "second"


async def test_clients_wait_for_a_cycle_but_not_for_one_that_never_ends(monkeypatch):
    now = [100.1]
    monkeypatch.setattr(
        module, "time", SimpleNamespace(monotonic=lambda: now[0], perf_counter=float)
    )
    priority, done = CyclePriority(1), []
    cycle = SimpleNamespace(timings=SimpleNamespace(total_s=0.08, late_s=0.02))
    priority.note(cycle)
    assert not priority.claimed()
    now[0] = 101.05
    waiting = asyncio.create_task(work(TimeShare(priority.claimed), Usage(), done, "client"))
    await asyncio.sleep(0.05)
    assert not done
    now[0] = 101.1
    priority.note(cycle)
    await waiting
    now[0] = 102.5
    assert priority.claimed()
    now[0] = 102.9
    assert not priority.claimed()
