import asyncio
import itertools
from types import SimpleNamespace

from slurryd.daemon.serving.scada import turns as module
from slurryd.daemon.serving.scada.turns import SHARE, Account, RightOfWay, Turns


async def work(turns, account, done, name):
    async with turns.take(account):
        done.append(name)


async def test_a_light_user_goes_before_heavy_ones_that_came_first():
    turns, done = Turns(lambda: False), []
    accounts = {"heavy": Account(2), "less heavy": Account(1), "light": Account()}
    await asyncio.gather(*(work(turns, account, done, name) for name, account in accounts.items()))
    assert done == ["light", "less heavy", "heavy"]


async def test_work_is_followed_by_a_rest_in_proportion(monkeypatch):
    clock = itertools.count(0, 0.01)
    monkeypatch.setattr(module, "time", SimpleNamespace(perf_counter=lambda: next(clock)))
    turns, loop = Turns(lambda: False), asyncio.get_running_loop()
    began = loop.time()
    await asyncio.gather(*(work(turns, Account(), [], "") for _ in range(4)))
    assert loop.time() - began >= 3 * (0.01 / SHARE - 0.01) - 1e-3


async def test_a_waiter_cancelled_at_any_moment_blocks_nobody():
    for steps in range(5):
        turns, done = Turns(lambda: False), []
        first = asyncio.create_task(work(turns, Account(), done, "first"))
        second = asyncio.create_task(work(turns, Account(), done, "second"))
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
    way, done = RightOfWay(1), []
    cycle = SimpleNamespace(timings=SimpleNamespace(total_s=0.08, late_s=0.02))
    way.note(cycle)
    assert not way.claimed()
    now[0] = 101.05
    waiting = asyncio.create_task(work(Turns(way.claimed), Account(), done, "client"))
    await asyncio.sleep(0.05)
    assert not done
    now[0] = 101.1
    way.note(cycle)
    await waiting
    now[0] = 102.5
    assert way.claimed()
    now[0] = 102.9
    assert not way.claimed()
