import datetime
import threading
import time

import anyio
import pytest

from asynctest_kit import AsyncTestCase, DeadlineExceeded


@pytest.fixture
def case(backend):
    class Case(AsyncTestCase, backends=[backend]):
        pass

    case = Case()
    case.setUp()
    yield case
    assert case.doCleanups()


def test_stop_before_wait(case):
    case.stop("early")
    assert case.wait() == "early"


def test_many_cycles(case):
    for number in range(200):
        case.io_loop.add_callback(case.stop, number)
        assert case.wait() == number


def test_keywords(case):
    case.io_loop.add_callback(case.stop, a=1)
    assert case.wait() == {"a": 1}
    with pytest.raises(TypeError, match="not both"):
        case.stop(1, a=1)


def test_from_another_thread(case):
    case.io_loop.add_callback(threading.Thread(target=case.stop, args=[1]).start)
    assert case.wait() == 1
    adder = threading.Thread(target=case.io_loop.add_callback, args=[case.stop, 2])
    case.io_loop.add_callback(adder.start)
    assert case.wait() == 2


def test_condition(case):
    ticks = []

    def tick():
        ticks.append(len(ticks))
        case.stop(ticks[-1])
        if len(ticks) < 3:
            case.io_loop.call_later(0.001, tick)

    case.io_loop.add_callback(tick)
    assert case.wait(lambda: len(ticks) == 3) == 2


def test_an_error_in_a_callback_comes_out_at_once(case):
    case.io_loop.add_callback(divmod, 1, 0)
    with pytest.raises(ZeroDivisionError):
        case.wait(timeout=0)


def test_a_timeout_is_a_failure_and_the_loop_goes_on(case):
    with pytest.raises(case.failureException, match=r"wait\(\) timed out after 0.01 seconds"):
        case.wait(timeout=0.01)
    with pytest.raises(DeadlineExceeded):
        case.io_loop.run_sync(anyio.sleep_forever, timeout=0.01)
    assert case.io_loop.run_sync(lambda: anyio.sleep(0.001)) is None


def test_an_earlier_deadline_does_not_reach_a_later_wait(case):
    case.stop()
    case.wait(timeout=0.2)
    case.io_loop.call_later(0.3, case.stop, "later")
    assert case.wait() == "later"


def test_timers(case):
    loop, fired = case.io_loop, []
    loop.add_timeout(time.time() + 0.3, case.stop)
    loop.add_timeout(datetime.timedelta(seconds=0.2), fired.append, "timedelta")
    loop.add_timeout(loop.time() + 0.001, fired.append, "loop time")
    loop.remove_timeout(loop.call_later(0.001, fired.append, "removed"))
    case.wait()
    assert fired == ["loop time", "timedelta"]


def test_async_callback(case):
    async def callback(value):
        await anyio.sleep(0)
        case.stop(value)

    case.io_loop.call_later(0, callback, value=4)
    assert case.wait() == 4


def test_wait_in_async_code_names_the_remedy(case):
    with pytest.raises(RuntimeError, match="await the result instead"):
        case.io_loop.run_sync(case.wait)


def test_the_tests_task_survives_assert_raises(case):
    with case.assertRaises(KeyError):
        case.io_loop.run_sync({}.popitem)
    assert case.io_loop.run_sync(int, timeout=5) == 0


def test_wrong_arguments(case):
    with pytest.raises(TypeError, match="Leave off"):
        case.io_loop.run_sync(anyio.sleep(0))
    with pytest.raises(TypeError, match="must be a function"):
        case.io_loop.add_callback(None)
    with pytest.raises(ValueError, match="not a duration"):
        case.wait(timeout=-1)


def test_asyncio_loop(case, backend):
    assert case.backend == backend
    assert hasattr(case.io_loop, "asyncio_loop") == (backend != "trio")
