"""Small programs with a race. Each passes in the usual order, and is right if `fixed` is true."""

import asyncio
import contextlib
import socket
import time

import anyio

from asynctest_kit import cancellable

ON_ASYNCIO, ON_ANY = [], []


def race(group):
    return lambda program: group.append(program) or program


async def pause(milliseconds):
    await anyio.sleep(milliseconds / 1000)


async def together(*jobs):
    async with anyio.create_task_group() as group:
        for job, *args in jobs:
            group.start_soon(job, *args)


def lock_if(fixed):
    return anyio.Lock() if fixed else contextlib.nullcontext()


@race(ON_ANY)
async def connects_twice(fixed):
    lock, connections = lock_if(fixed), []

    async def use(after):
        await pause(after)
        async with lock:
            if not connections:
                await pause(3)
                connections.append(object())

    await together((use, 1), (use, 9))
    assert len(connections) == 1


@race(ON_ANY)
async def sells_the_last_seat_twice(fixed):
    seats, sold = [1], []

    async def buy(after):
        await pause(after)
        if seats:
            taken = fixed and seats.pop()
            await pause(2)
            sold.append(taken or seats.clear())

    await together((buy, 2), (buy, 14))
    assert len(sold) == 1


@race(ON_ANY)
async def caches_a_stale_value(fixed):
    store, cache = {"value": "old", "version": 0}, {}

    async def read():
        value, version = store["value"], store["version"]
        await pause(4)
        if not fixed or version == store["version"]:
            cache["value"] = value

    async def write():
        await pause(15)
        store.update(value="new", version=1)
        cache.clear()

    await together((read,), (write,))
    assert cache.get("value", "new") == "new"


@race(ON_ANY)
async def deadlocks_on_two_locks(fixed):
    accounts, audit = anyio.Lock(), anyio.Lock()

    async def hold(after, outer, inner):
        await pause(after)
        async with outer:
            await pause(2)
            async with inner:
                pass

    await together((hold, 1, accounts, audit), (hold, 8, *[audit, accounts][:: -1 if fixed else 1]))


@race(ON_ANY)
async def misses_a_wake_up(fixed):
    state = {"ready": False, "waiter": None}

    async def wait():
        if not state["ready"]:
            await pause(2)
            if not (fixed and state["ready"]):
                state["waiter"] = anyio.Event()
                await state["waiter"].wait()

    async def signal():
        await pause(10)
        state["ready"] = True
        if state["waiter"]:
            state["waiter"].set()

    await together((wait,), (signal,))


@race(ON_ANY)
async def keeps_a_slot_when_cancelled(fixed):
    slots = anyio.Semaphore(2)

    async def query():
        await slots.acquire()
        with contextlib.ExitStack() as stack:
            if fixed:
                stack.callback(slots.release)
            await pause(5)
        if not fixed:
            slots.release()

    await cancellable(query())
    assert slots.value == 2


@race(ON_ANY)
async def overwrites_from_a_thread(fixed):
    lock, row = lock_if(fixed), {"count": 0}

    async def add(after):
        await pause(after)
        async with lock:
            count = await anyio.to_thread.run_sync(row.get, "count")
            row["count"] = count + 1

    await together((add, 1), (add, 6))
    assert row["count"] == 2


@race(ON_ANY)
async def uses_a_token_that_has_expired(fixed):
    expires = time.monotonic() + 0.02

    async def call():
        is_valid = time.monotonic() < expires
        await pause(5)
        if time.monotonic() < expires if fixed else is_valid:
            assert time.monotonic() < expires

    await call()


@race(ON_ASYNCIO)
async def answers_a_call_that_has_timed_out(fixed):
    answer = asyncio.get_running_loop().create_future()

    async def ask():
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(0.08):
                await answer

    async def reply():
        await asyncio.sleep(0.005)
        if not (fixed and answer.done()):
            answer.set_result(None)

    await asyncio.gather(ask(), reply())


@race(ON_ASYNCIO)
async def drops_an_item_that_it_was_handed(fixed):
    free, handed = [], asyncio.get_running_loop().create_future()

    async def borrow():
        try:
            free.append(await handed)
        except asyncio.CancelledError:
            if fixed and not handed.cancelled():
                free.append(handed.result())
            raise

    async def give_back():
        await asyncio.sleep(1)
        (free.append if handed.cancelled() else handed.set_result)("connection")

    await asyncio.gather(cancellable(borrow()), give_back())
    assert free == ["connection"]


@race(ON_ASYNCIO)
async def flushes_after_closing(fixed):
    loop, log = asyncio.get_running_loop(), []
    loop.call_at(loop.time() + 30, lambda: (fixed and log) or log.append("flush"))
    loop.call_at(loop.time() + 30, lambda: log.extend(["flush"] * (fixed and not log) + ["close"]))
    await asyncio.sleep(31)
    assert log == ["flush", "close"]


@race(ON_ASYNCIO)
async def pairs_answers_by_their_order(fixed):
    loop, answers = asyncio.get_running_loop(), []
    with contextlib.ExitStack() as stack:
        for name in b"a", b"b":
            ours, theirs = map(stack.enter_context, socket.socketpair())
            loop.add_reader(ours, lambda ours=ours: answers.append(ours.recv(1)))
            stack.callback(loop.remove_reader, ours)
            theirs.send(name)
        await asyncio.sleep(1)
    assert (sorted(answers) if fixed else answers) == [b"a", b"b"]


@race(ON_ASYNCIO)
async def saves_jobs_out_of_order(fixed):
    saved = []

    async def save(version):
        await asyncio.to_thread(str, version)
        saved.append(version)

    await asyncio.gather(save(1), save(2))
    assert (max(saved) if fixed else saved[-1]) == 2
