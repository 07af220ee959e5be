"""Requests, and the check that a reply answers one. pymodbus makes no such check."""

from pymodbus.pdu import DecodePDU, ModbusPDU
from pymodbus.pdu import bit_message as bits
from pymodbus.pdu import register_message as registers
from pymodbus.pdu.utils import unpack_bitstring

from slurryd.drivers.link import LinkError
from slurryd.drivers.modbus.address import Area

READS: dict[Area, type[ModbusPDU]] = {
    Area.COIL: bits.ReadCoilsRequest,
    Area.DISCRETE: bits.ReadDiscreteInputsRequest,
    Area.HOLDING: registers.ReadHoldingRegistersRequest,
    Area.INPUT: registers.ReadInputRegistersRequest,
}
EXCEPTION_FLAG = 0x80
_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    5: "acknowledged, but not done",
    6: "device busy",
    10: "the gateway has no path to the unit",
    11: "the unit does not answer the gateway",
}


class NoAnswer(LinkError):
    """A unit was silent, or what came back does not answer the request."""


class Refusal(LinkError):
    """A unit answered with a Modbus exception."""

    def __init__(self, code: int) -> None:
        super().__init__(f"{_EXCEPTIONS.get(code, 'refused')} (exception {code})")
        self.code = code


def body_of(pdu: ModbusPDU) -> bytes:
    """The bytes of a message that follow its function code."""
    return DecodePDU(False).encode(pdu)


def read_request(unit: int, area: Area, start: int, count: int) -> ModbusPDU:
    return READS[area](dev_id=unit, address=start, count=count)


def write_request(unit: int, area: Area, start: int, words: list[int], single: bool) -> ModbusPDU:
    """`single` chooses function 6 over 16 where the value is one register."""
    if area is Area.COIL:
        return bits.WriteSingleCoilRequest(dev_id=unit, address=start, bits=[bool(words[0])])
    if single and len(words) == 1:
        return registers.WriteSingleRegisterRequest(dev_id=unit, address=start, registers=words)
    return registers.WriteMultipleRegistersRequest(dev_id=unit, address=start, registers=words)


def answer(request: ModbusPDU, reply: bytes) -> list[int]:
    """Return the registers or bits in a reply; none for a write. Raises NoAnswer or Refusal."""
    function, body = request.function_code, reply[1:]
    if reply[0] == function | EXCEPTION_FLAG and len(body) == 1:
        if body[0] in (10, 11):
            raise NoAnswer(str(Refusal(body[0])))
        raise Refusal(body[0])
    if reply[0] != function:
        raise NoAnswer(f"a reply of function {reply[0]} to a request of function {function}")
    if type(request) not in READS.values():
        if body != body_of(request)[:4]:
            raise NoAnswer("the reply confirms another write than the one sent")
        return []
    packed = isinstance(request, bits.ReadCoilsRequest | bits.ReadDiscreteInputsRequest)
    size = (request.count + 7) // 8 if packed else 2 * request.count
    if len(body) != size + 1 or body[0] != size:
        raise NoAnswer(f"a reply of the wrong length to a request for {size} bytes")
    if packed:
        return [int(bit) for bit in unpack_bitstring(body[1:])[: request.count]]
    return [int.from_bytes(body[i : i + 2]) for i in range(1, size, 2)]
