import contextlib
import sqlite3

import pytest

from lgcn_runtime.storage.database import connect, is_damage


def test_text_that_cannot_be_decoded_is_damage_and_not_a_fault_of_the_disk():
    with contextlib.closing(connect()) as db, pytest.raises(sqlite3.Error) as raised:
        db.execute("SELECT CAST(x'aaaa' AS TEXT)").fetchone()
    assert is_damage(raised.value)
