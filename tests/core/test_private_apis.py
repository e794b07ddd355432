"""Pin what the loop layer relies on that has no public name."""

import asyncio
import contextlib
import contextvars
import queue
import socket
import sys
import threading
import warnings
from unittest import mock

import anyio
import pytest
import trio

from asynctest_kit.backends.asyncio import private_apis as of_asyncio
from asynctest_kit.backends.portable import backend_named
from asynctest_kit.backends.trio import private_apis as of_trio
from asynctest_kit.introspection import private_apis, thread_states
from asynctest_kit.introspection.tasks import task_context
from asynctest_kit.patches.replacing import after_each_call, replace


@pytest.fixture
def loop():
    with contextlib.closing(asyncio.new_event_loop()) as loop:
        yield loop


def test_python_calls_the_hook_for_a_forgotten_coroutine():
    async def forgotten():
        pass

    seen = []
    undo = replace(*private_apis.UNAWAITED_HOOK, lambda coroutine: seen.append(coroutine.__name__))
    try:
        with warnings.catch_warnings(action="error"):
            forgotten()
    finally:
        undo()
    assert seen == ["forgotten"]


def test_an_error_can_be_seen_without_retrieving_it(loop):
    future, error = loop.create_future(), KeyError()
    future.set_exception(error)
    assert of_asyncio.peek_error(future) is error
    assert of_asyncio.has_unretrieved_error(future)
    future.exception()
    assert not of_asyncio.has_unretrieved_error(future)


def test_a_tasks_context_and_listing(loop):
    context = contextvars.Context()
    task = loop.create_task(asyncio.sleep(0), context=context)
    task.add_done_callback(id)
    assert task_context(task) is context
    of_asyncio.unlist_task(task)
    assert not asyncio.all_tasks(loop)
    of_asyncio.list_task(task)
    assert asyncio.all_tasks(loop) == {task}
    loop.run_until_complete(task)


def test_what_a_loop_has_queued(loop):
    async def numbers():
        yield 1

    async def start():
        await anext(generator)

    assert of_asyncio.has_ready_callbacks(loop) is False
    assert not of_asyncio.may_have_generators(loop)
    loop.call_at(1e12, id)
    loop.call_soon(int)
    assert of_asyncio.has_ready_callbacks(loop)
    assert of_asyncio.next_timer(loop) == 1e12
    generator = numbers()
    loop.run_until_complete(start())
    assert of_asyncio.may_have_generators(loop)
    loop.run_until_complete(loop.shutdown_asyncgens())


def test_anyios_cancellation_is_told_from_asyncios():
    async def main():
        with anyio.move_on_after(0):
            with pytest.raises(asyncio.CancelledError) as caught:
                await anyio.sleep_forever()
            return caught.value

    assert of_asyncio.is_from_anyio(asyncio.run(main()))
    assert not of_asyncio.is_from_anyio(asyncio.CancelledError())


def test_a_context_can_be_left_and_entered_again():
    context = contextvars.Context()

    def inside():
        assert private_apis.leave_context(context)
        assert context.run(int) == 0
        private_apis.reenter_context(context)

    context.run(inside)
    assert not private_apis.leave_context(context)


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_task_groups_errors_show_only_while_it_is_open(backend):
    error = KeyError()

    async def crash():
        raise error

    async def main():
        with pytest.raises(ExceptionGroup):
            async with (
                trio.open_nursery() if backend == "trio" else anyio.create_task_group() as group
            ):
                assert type(group) in backend_named(backend).task_group_types()
                group.start_soon(crash)
                with anyio.CancelScope(shield=True):
                    while not group.cancel_scope.cancel_called:
                        await anyio.sleep(0)
                held.append(backend_named(backend).errors_held_by(group))
        held.append(backend_named(backend).errors_held_by(group))

    held = []
    anyio.run(main, backend=backend)
    assert held == [[error], []]


def test_a_thread_is_busy_from_the_moment_it_is_released():
    go, finish = threading.Event(), threading.Lock()
    thread = threading.Thread(target=lambda: go.wait() and finish.acquire())
    with finish:
        thread.start()
        while thread_states.states([thread])[thread] is not thread_states.ThreadState.PARKED:
            thread.join(0.001)
        go.set()
        assert thread_states.states([thread])[thread] is thread_states.ThreadState.BUSY
    thread.join()


def test_a_watched_method_keeps_its_name():
    undo = after_each_call(socket.socket, "send", id)
    name = socket.socket.send.__name__
    undo()
    assert name == "send"


def test_trios_workers_and_sockets():
    async def main():
        sent = []
        undo = [of_trio.show_trio_socket_calls(["send"])]
        undo.append(after_each_call(socket.socket, "send", sent.append))
        left, right = trio.socket.socketpair()
        with left, right:
            await left.send(b"x")
        for each in undo:
            each()
        assert len(sent) == 1
        assert not of_trio.trio_waits_for_idle(trio.lowlevel.current_root_task())
        return await trio.to_thread.run_sync(threading.current_thread, thread_name="renamed")

    assert private_apis.is_trio_worker(trio.run(main))
    assert not private_apis.is_trio_worker(threading.current_thread())


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_resting_worker_is_seen_as_idle(backend):
    async def main():
        workers = [await anyio.to_thread.run_sync(threading.current_thread)]
        if backend == "asyncio":
            workers.append(await asyncio.to_thread(threading.current_thread))
        with anyio.fail_after(30):
            while set(thread_states.states(workers).values()) != {thread_states.ThreadState.IDLE}:
                await anyio.sleep(0.001)
        assert all(worker.is_alive() for worker in workers)

    anyio.run(main, backend=backend)


def test_a_trio_worker_shows_whether_it_has_been_handed_a_job():
    workers = queue.SimpleQueue()
    trio.lowlevel.start_thread_soon(lambda: sys._getframe(3), workers.put)
    frame = workers.get(timeout=30).unwrap()
    assert frame.f_code.co_name == "_work"
    assert not private_apis.has_trio_job(frame)
    worker = frame.f_locals["self"]
    with mock.patch.object(worker, "_job", (int, print, "a job")):
        assert private_apis.has_trio_job(frame)
