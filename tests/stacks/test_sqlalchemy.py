"""FastAPI with SQLAlchemy, on asyncpg, psycopg and aiosqlite."""

import asyncio
import contextlib
import os
import tempfile
from typing import Annotated

from fastapi import BackgroundTasks, Depends, FastAPI
from sqlalchemy import func, select, text
from sqlalchemy.exc import IntegrityError
from sqlalchemy.ext.asyncio import AsyncSession, async_sessionmaker, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from asynctest_kit import AsyncHTTPTestCase, gen_test
from tests.inner import run

POSTGRES = f"postgres@127.0.0.1:{os.environ['PGPORT']}/postgres"
FOLDER = tempfile.TemporaryDirectory()
NEVER_CLOSED = []  # kept from the collector, which would warn during another test


class Base(DeclarativeBase):
    pass


class Order(Base):
    __tablename__ = f"orders_{os.getpid()}"  # each worker has its own
    name: Mapped[str] = mapped_column(primary_key=True)


def make_app(sessions):
    app = FastAPI()

    async def open_session():
        async with sessions() as session:
            yield session
            await session.commit()  # which FastAPI reaches after the response

    Session = Annotated[AsyncSession, Depends(open_session)]

    async def remind(name):
        await asyncio.sleep(24 * 3600)
        async with sessions.begin() as session:
            session.add(Order(name=f"reminder of {name}"))

    @app.post("/orders/{name}", status_code=201)
    async def add(name: str, session: Session, at_once: bool = False):
        session.add(Order(name=name))
        if at_once:
            await session.flush()

    @app.post("/reminders/{name}")
    async def add_reminder(name: str, tasks: BackgroundTasks):
        tasks.add_task(remind, name)

    @app.get("/orders")
    async def names(session: Session):
        return list(await session.scalars(select(Order.name).order_by(Order.name)))

    return app


def tables_in(engine):
    @contextlib.asynccontextmanager
    async def tables():
        async with engine.begin() as connection:
            await connection.run_sync(Base.metadata.create_all)
        yield engine
        async with engine.begin() as connection:
            await connection.run_sync(Base.metadata.drop_all)
        await engine.dispose()

    return tables


class Commits:
    """The app commits, on an engine that was made at import and lives on the session's loop."""

    async def get_app(self):
        self.engine = await self.enterSharedContext(type(self).tables)
        self.sessions = async_sessionmaker(self.engine)
        return make_app(self.sessions)

    async def asyncTearDown(self):
        async with self.engine.begin() as connection:
            await connection.execute(Order.__table__.delete())

    async def count(self):
        async with self.sessions() as session:
            return await session.scalar(select(func.count()).select_from(Order))

    async def test_each_row_is_there_when_its_request_returns(self):
        for number in range(1, 21):
            self.assertEqual((await self.http_client.post(f"/orders/{number}")).code, 201)
            self.assertEqual(await self.count(), number)

    async def test_requests_at_once_grow_the_pool(self):
        await asyncio.gather(*(self.http_client.post(f"/orders/{n}") for n in range(8)))
        self.assertEqual(await self.count(), 8)

    async def test_an_error_before_the_response(self):
        await self.http_client.post("/orders/tea")
        response = await self.http_client.post("/orders/tea?at_once=1")
        self.assertEqual(response.code, 500)
        self.assertIsInstance(response.app_error, IntegrityError)

    async def test_a_commit_that_fails_after_the_response(self):
        await self.http_client.post("/orders/tea")
        with self.expect_background_error(IntegrityError):
            self.assertEqual((await self.http_client.post("/orders/tea")).code, 201)


class SessionLoop(AsyncHTTPTestCase, loop_scope="session", wait_for_app=True, check_leaks=True):
    pass


class CommitsOnAsyncpg(Commits, SessionLoop):
    tables = tables_in(create_async_engine(f"postgresql+asyncpg://{POSTGRES}"))


class CommitsOnPsycopg(Commits, SessionLoop, transport="memory"):
    tables = tables_in(create_async_engine(f"postgresql+psycopg://{POSTGRES}"))


class CommitsOnAiosqlite(Commits, SessionLoop):
    tables = tables_in(create_async_engine(f"sqlite+aiosqlite:///{FOLDER.name}/orders.db"))


class RollsBack:
    """Each test has its own loop, engine and transaction."""

    async def get_app(self):
        engine = create_async_engine(self.url)
        self.addAsyncCleanup(engine.dispose)
        self.connection = await self.enterAsyncContext(engine.connect())
        if engine.name == "sqlite":  # whose driver would not begin before CREATE or SAVEPOINT
            await self.connection.execute(text("BEGIN"))
        await self.connection.run_sync(Base.metadata.create_all)
        sessions = async_sessionmaker(self.connection, join_transaction_mode="create_savepoint")
        return make_app(sessions)

    def test_1(self):
        self.fetch("/orders/tea", method="POST")
        self.assertEqual(self.fetch("/orders").json, ["tea"])

    test_2 = test_1

    @gen_test(virtual_time=True)
    async def test_a_reminder_comes_a_day_later(self):
        await self.http_client.post("/reminders/tea", wait_for_app=False)
        await asyncio.sleep(23 * 3600)
        async with asyncio.timeout(1):
            self.assertEqual((await self.fetch("/orders")).json, [])
        await asyncio.sleep(2 * 3600)
        self.assertEqual((await self.fetch("/orders")).json, ["reminder of tea"])


class OwnLoop(AsyncHTTPTestCase, wait_for_app=True, check_leaks=True):
    pass


class RollsBackOnAsyncpg(RollsBack, OwnLoop):
    url = f"postgresql+asyncpg://{POSTGRES}"


class RollsBackOnPsycopg(RollsBack, OwnLoop):
    url = f"postgresql+psycopg://{POSTGRES}"


class RollsBackOnAiosqlite(RollsBack, OwnLoop):
    url = f"sqlite+aiosqlite:///{FOLDER.name}/rolled_back.db"


def test_a_commit_that_fails_after_the_response_fails_a_test_that_did_not_wait():
    class Case(OwnLoop, wait_for_app=False):
        url, get_app = "sqlite+aiosqlite://", RollsBack.get_app

        async def test_it(self):
            await self.http_client.post("/orders/tea", wait_for_app=True)
            self.assertEqual((await self.http_client.post("/orders/tea")).code, 201)

    run(Case).check("error", "IntegrityError")


def test_a_connection_that_is_never_closed_is_a_leak():
    class Case(OwnLoop):
        def get_app(self):
            return FastAPI()

        async def test_it(self):
            NEVER_CLOSED.append(await create_async_engine(RollsBackOnAsyncpg.url).connect())

    run(Case).check("fail", "left behind", os.environ["PGPORT"])
