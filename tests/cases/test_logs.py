import io
import logging
import logging.handlers

import pytest

from asynctest_kit import AsyncTestCase, ExpectLog, LogTrapTestCase
from tests.inner import run


@pytest.fixture
def log():
    logger = logging.getLogger("shop")
    logger.setLevel(logging.WARNING)
    logger.addHandler(logging.handlers.BufferingHandler(1000))
    yield logger
    logger.handlers.clear()


def written(log):
    return [record.getMessage() for record in log.handlers[0].buffer]


def test_matching_records_are_kept_from_the_handlers(log):
    with ExpectLog("shop", "out of") as expected:
        log.getChild("stock.db").error("out of %s", "tea")
        log.error("not out of tea")
        logging.getLogger("shopping").error("out of reach")
    log.error("out of the block")
    assert (expected.matched, expected.logged_stack) == (1, False)
    assert expected.records[0].args == ("tea",)
    assert written(log) == ["not out of tea", "out of the block"]


def test_the_root_logger_and_stacks(log):
    with ExpectLog("", "oops") as expected:
        log.error("oops", exc_info=KeyError())
    assert expected.logged_stack


def test_nesting(log):
    handle = logging.Logger.handle
    with ExpectLog(log, "a") as outer:
        with ExpectLog(log, "[ab]") as inner:
            log.error("a")
            log.error("b")
        log.error("a")
    assert (outer.matched, inner.matched, written(log)) == (2, 2, [])
    assert logging.Logger.handle is handle


@pytest.mark.parametrize("level", [logging.INFO, "info"])
def test_level_opens_the_logger_without_adding_noise(log, level):
    with ExpectLog(log, "ready", level=level) as expected:
        log.info("ready")
        log.info("noise")
        log.error("ready, but too loud")
    assert (expected.matched, log.level) == (1, logging.WARNING)
    assert written(log) == ["ready, but too loud"]


def test_a_miss_lists_what_was_logged(log):
    with pytest.raises(AssertionError) as caught, ExpectLog(log, "paid"):
        for number in range(25):
            log.warning("order %d", number)
    for fragment in ("'paid'", "WARNING shop: order 0", "and 5 more", "below WARNING are off"):
        assert fragment in str(caught.value)


def test_a_miss_is_fine_if_not_required_and_hides_no_error(log):
    with ExpectLog(log, "paid", required=False) as expected:
        pass
    assert not expected.matched
    with pytest.raises(KeyError), ExpectLog(log, "paid"):
        raise KeyError
    with pytest.raises(ValueError, match="one of"):
        ExpectLog(log, "paid", level="loud")


def test_a_logged_error_that_is_expected_is_not_lost():
    from tornado.ioloop import IOLoop

    class Case(AsyncTestCase):
        def test(self):
            with ExpectLog("tornado.application", "Exception in callback"):
                IOLoop.current().add_callback(divmod, 1, 0)
                IOLoop.current().add_callback(self.stop)
                self.wait()

    run(Case).check("pass")


@pytest.mark.parametrize(
    "bases",
    [(LogTrapTestCase,), (AsyncTestCase, LogTrapTestCase), (LogTrapTestCase, AsyncTestCase)],
)
def test_the_trap_shows_logs_only_on_failure(log, bases):
    stream = io.StringIO()
    log.addHandler(logging.StreamHandler(stream))

    class Case(*bases):
        def test_a(self):
            log.error("quiet")
            with self.subTest():
                with self.assertLogs(log):
                    log.error("read by the test")

        def test_b(self):
            basket = ["tea"]
            log.error("basket %s", basket)
            basket.clear()
            self.addCleanup(log.error, "after")
            self.fail()

        def test_c(self):
            log.error("in a subtest")
            with self.subTest():
                self.fail()

    run(Case).check("pass fail fail")
    assert written(log) == ["basket ['tea']", "after", "in a subtest"]
    assert stream.getvalue().splitlines() == written(log)


def test_the_trap_holds_a_console_handler_that_the_test_adds(log, capsys):
    class Case(LogTrapTestCase):
        def runTest(self):
            log.addHandler(logging.StreamHandler())
            log.error("quiet")

    assert Case().run().wasSuccessful()
    assert capsys.readouterr().err == ""


def test_an_adapter_stands_for_its_logger(log):
    adapter = logging.LoggerAdapter(log)
    with ExpectLog(adapter, "out of") as expected:
        adapter.error("out of tea")
    assert expected.matched == 1
    with pytest.raises(TypeError, match="a logger or its name"):
        ExpectLog(None, "out of")


def test_each_use_needs_its_own_match(log):
    with ExpectLog(log, "out of") as expected:
        log.error("out of tea")
    with pytest.raises(AssertionError, match="Nothing was logged"), expected:
        pass


def test_a_miss_says_when_logging_is_off(log, monkeypatch):
    monkeypatch.setattr(log, "disabled", True)
    with pytest.raises(AssertionError, match="Logging is off"), ExpectLog(log, "out of"):
        log.error("out of tea")


def test_a_watched_logger_still_names_its_caller(caplog):
    class Case(AsyncTestCase):
        def test(self):
            logging.getLogger("asyncio").error("one")
            logging.getLogger("asyncio").exception("two")

    run(Case).check("pass")
    assert [record.funcName for record in caplog.records] == ["test", "test"]
