"""A copy of the small Django project, with real databases that tests must leave alone."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

from tests.runner.harness import Project

MANAGE = ("-m", "django", "test", "--noinput")
HEAD = """
import asyncio
from django.db import connection, connections
from django.test import SimpleTestCase, TestCase, TransactionTestCase
from asynctest_kit import AsyncHTTPTestCase, AsyncTestCase
from shop.models import Item, anames, names
"""
REAL_TABLE = "CREATE TABLE shop_item AS SELECT 1 AS id, CAST('real' AS text) AS name"


class SQLiteFiles:
    def __init__(self, folder):
        self._folder = folder / "databases"
        self._folder.mkdir()

    def create(self, name):
        """Make a real database, and return its settings."""
        with closing(sqlite3.connect(path := self._folder / name)) as real:
            real.execute(REAL_TABLE)
        test = {"NAME": str(self._folder / f"test_{name}")}
        return {"ENGINE": "django.db.backends.sqlite3", "NAME": str(path), "TEST": test}

    def rows(self, name):
        with closing(sqlite3.connect(self._folder / name)) as real:
            return real.execute("SELECT name FROM shop_item").fetchall()

    def existing(self):
        return sorted(path.name for path in self._folder.iterdir() if "journal" not in path.name)


class Site(Project):
    def __init__(self, folder, server):
        super().__init__(folder)
        source, skipped = Path(__file__).parent / "project", shutil.ignore_patterns("__pycache__")
        shutil.copytree(source, self.root, ignore=skipped, dirs_exist_ok=True)
        self.server, self.databases, self._real = server, {}, []
        self.env["DJANGO_SETTINGS_MODULE"] = "conf"
        self.add_database("default")

    def add_database(self, alias):
        self._real.append(alias)
        self.databases[alias] = {}
        self.change(alias, **self.server.create(alias))

    def change(self, alias, **settings):
        self.databases[alias] |= settings
        self.env["SHOP_DATABASES"] = json.dumps(self.databases)

    def only_tests(self, text, head=""):
        """Replace the project's tests."""
        (self.root / "test_isolation.py").unlink(missing_ok=True)
        path = self.tests("test_a.py", text)
        path.write_text(head + HEAD + path.read_text())

    def left_over(self):
        """Check that the real databases are as they were, and return the names of the others."""
        assert [self.server.rows(name) for name in self._real] == [[("real",)]] * len(self._real)
        return [name for name in self.server.existing() if name not in self._real]
