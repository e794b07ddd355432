"""JUnit's `message` and `type` name the test's own error, whatever else its report holds."""

from xml.etree import ElementTree

SUITE = """
    import asyncio, traceback, testtools
    from testtools.content import text_content
    from kit.testing import AsyncTestCase

    DECOY = 'Traceback (most recent call last):\\n  File "x.py", line 1, in f\\nKeyError: decoy'
    INNER = ExceptionGroup("", [OSError(1)])
    class Mute(Exception):
        def __str__(self): raise RuntimeError

    class Plain(unittest.TestCase):
        def test_printed(self): print(DECOY); self.assertEqual(1, 2)
        def test_quoted(self): self.fail(f"\\nwrong answer\\n{DECOY}")
        def test_chained(self): raise ValueError("own") from KeyError("cause")
        def test_empty(self): raise ValueError
        def test_mute(self): raise Mute
        def test_group(self): raise ExceptionGroup("both", [INNER, Mute()])
        def test_then_cleanup(self): self.addCleanup(int, "x"); self.fail("own")
        def test_subtests(self):
            with self.subTest(): self.skipTest("later")
            with self.subTest(): print(DECOY); raise OSError("own")
        def test_skip(self): self.skipTest(f"no database\\n{DECOY}")

    class Broken(unittest.TestCase):
        @classmethod
        def setUpClass(cls): sys.exit("own")
        def test_never(self): pass

    class Details:
        def test_details(self):
            self.addDetail("a-log", text_content(DECOY))
            self.addDetail("z-log", text_content(DECOY))
            self.addCleanup(int, "x")
            self.fail("own")
    class Testtools(Details, testtools.TestCase): pass
    class Both(Details, AsyncTestCase, testtools.TestCase): pass
    class Kit(Details, AsyncTestCase):
        async def test_lost_error_too(self):
            asyncio.get_running_loop().call_soon(int, "x")
            self.fail("own")
"""
OWN = ("AssertionError", "AssertionError: own")


def causes(project, *flags):
    project.run(*flags, "-b", "--junit-xml=junit.xml")
    return {
        f"{case.get('classname').rpartition('.')[2]}.{case.get('name')}": (
            case[0].get("type"),
            case[0].get("message"),
        )
        for case in ElementTree.parse(project.root / "junit.xml").iter("testcase")
    }


def test_the_message_and_type_come_from_the_exception(project, mode):
    project.tests("test_a.py", SUITE)
    project.write("test_b.py", "def broken(:")
    assert causes(project, *mode) == {
        "Plain.test_printed": ("AssertionError", "AssertionError: 1 != 2"),
        "Plain.test_quoted": ("AssertionError", "AssertionError: wrong answer"),
        "Plain.test_chained": ("ValueError", "ValueError: own"),
        "Plain.test_empty": ("ValueError", "ValueError"),
        "Plain.test_mute": ("test_a.Mute", "test_a.Mute: <exception str() failed>"),
        "Plain.test_group": (
            "ExceptionGroup",
            "ExceptionGroup: both (2 sub-exceptions), first OSError: 1",
        ),
        "Plain.test_then_cleanup": OWN,
        "Plain.test_subtests": ("OSError", "OSError: own"),
        "Plain.test_skip": (None, "no database"),
        "Broken.setUpClass": ("SystemExit", "SystemExit: own"),
        "Testtools.test_details": OWN,
        "Both.test_details": OWN,
        "Kit.test_details": OWN,
        "Kit.test_lost_error_too": OWN,
        "test_b.test_b": ("SyntaxError", "SyntaxError: invalid syntax (test_b.py, line 1)"),
    }


def test_a_process_that_ends_is_its_tests_error(project, mode):
    body = "import traceback; traceback.print_stack(); print('decoy', file=sys.stderr); os._exit(3)"
    project.one_test("test_a.py", body)
    serial = "os._exit(3) ended the run. With -j it would have gone on."
    message = "The worker process exited with status 3." if mode else serial
    assert causes(project, *mode) == {"T.test_it": (None, message)}
