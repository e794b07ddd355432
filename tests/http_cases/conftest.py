from tests.servers.conftest import app, probe, roomy_deadlines  # noqa: F401
