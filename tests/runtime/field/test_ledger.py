"""Which request a reply can belong to."""

from lgcn_runtime.field.modbus.frames import read_request
from lgcn_runtime.field.modbus.ledger import Ledger, Verdict
from lgcn_runtime.field.registers import Span, Table

FIRST, SECOND, MARKER = (
    read_request(Span(Table.HOLDING_REGISTERS, *each)) for each in ((0, 1), (1, 1), (0, 2))
)


def test_a_reply_of_unknown_origin_is_no_requests_own_when_its_copy_comes():
    ledger, reply = Ledger(), bytes([3, 2, 0, 7])
    ledger.owe(SECOND, 0.0)
    assert ledger.judge(reply, FIRST, 1.0) is Verdict.EITHER
    ledger.owe(FIRST, 1.0)
    assert ledger.judge(bytes([3, 4, 0, 7, 0, 8]), MARKER, 2.0) is Verdict.ANSWER
    assert not ledger.owes(SECOND)
    assert ledger.judge(reply, SECOND, 3.0) is Verdict.LOOKALIKE
