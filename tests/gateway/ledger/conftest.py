import pytest

from gateway.ledger.state import put_state
from tests.gateway.ledger.damage import PROFILES, contents, running


@pytest.fixture
async def ledger(tmp_path):
    """A ledger as a crash leaves it, with its last five commits in the log."""
    async with running(path := tmp_path / "site.db") as (store, _):
        for key in (*PROFILES, "oscp/caps"):
            store.remember(key, 6)
    async with running(path) as (store, _):
        for number in range(5):
            await store.commit(lambda db, number=number: put_state(db, "count", number))
        files = contents(path)
    for suffix, data in files.items():
        path.with_name(path.name + suffix).write_bytes(data)
    return path
