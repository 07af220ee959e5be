"""The `tags` section of the settings, and the sources they name. Imports no protocol library."""

from collections.abc import Iterator
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from slurryd.drivers.modbus.address import LAST_ADDRESS, Address, parse_address
from slurryd.drivers.opcua.address import parse_node
from slurryd.drivers.scaling import NUMBERS, Scale
from slurryd.drivers.section import (
    KeyProblem,
    NonNegative,
    Pair,
    Positive,
    Range,
    Section,
)
from slurryd.drivers.signals import HEARTBEAT_MAX, SIGNALS
from slurryd.drivers.sources import (
    RTU_UNIT_PROBLEM,
    RTU_UNITS,
    ModbusSource,
    OpcUaSource,
    Order,
    SimulatorSource,
    Source,
    SourceError,
    Unit,
    refuse_keys,
    source_problems,
)

__all__ = [
    "DataType",
    "ModbusSource",
    "OpcUaSource",
    "Order",
    "SimulatorSource",
    "Source",
    "SourceError",
    "Tag",
    "overlap",
    "source_problems",
    "tag_problems",
]

DataType = Literal["bool", "int16", "uint16", "int32", "uint32", "float32", "float64"]
Problem = tuple[str, str]


class Tag(Section):
    """Where a signal lives, how it is scaled, and when it is not believed."""

    source: str
    register_: str | int | None = Field(None, alias="register")
    """hr:N, ir:N, coil:N or di:N from zero, or the SCADA spelling (40001)."""
    bit: Annotated[int, Field(ge=0, le=31)] | None = None
    """One bit of the register, where 0 is the least significant. For inputs only."""
    unit: Unit | None = None
    """The Modbus unit, where it is not the source's."""
    word_order: Order | None = None
    """In place of the source's."""
    byte_order: Order | None = None
    """In place of the source's."""
    node: str | None = None
    """An OPC UA node, such as nsu=urn:plant;s=FT101."""
    type: DataType | None = None
    """The default is bool for a coil or di, uint16 for a register, and a node's own type."""
    raw: Pair | None = None
    """Two values as the device holds them. No output is sent outside them."""
    scaled: Pair | None = None
    """The same two values in the signal's unit."""
    valid: Range | None = None
    """A value outside this range is bad."""
    max_rate_per_s: Positive | None = None
    """A jump faster than this is a spike, unless the next two samples confirm it."""
    stuck_after_s: Positive | None = None
    """A value that does not change at all for this long, while its pump runs, is bad."""
    filter_s: NonNegative = 0
    """Time constant of a first-order filter."""

    def unit_id_on(self, source: ModbusSource) -> int:
        return source.unit if self.unit is None else self.unit

    @property
    def address(self) -> Address | None:
        return None if self.register_ is None else parse_address(self.register_)

    @property
    def data_type(self) -> DataType | None:
        """`type`, or its default. None where only an OPC UA server knows."""
        if self.type or not (address := self.address):
            return self.type
        return "bool" if address.area.holds_bits else "uint16"

    @property
    def width(self) -> int:
        """How many registers or coils a Modbus tag takes."""
        return {"int32": 2, "uint32": 2, "float32": 2, "float64": 4}.get(self.type or "", 1)

    @property
    def scale(self) -> Scale:
        return Scale(self.raw, self.scaled)

    @property
    def resolution(self) -> float:
        """The smallest step that the tag can hold, in engineering units; 0 for a float."""
        if self.data_type is None or not NUMBERS[self.data_type].whole:
            return 0.0
        if self.raw and self.scaled:
            return abs((self.scaled[1] - self.scaled[0]) / (self.raw[1] - self.raw[0]))
        return 1.0

    @field_validator("register_")
    @classmethod
    def _register(cls, register: str | int | None) -> str | int | None:
        if register is not None:
            parse_address(register)
        return register

    @field_validator("node")
    @classmethod
    def _node(cls, node: str | None) -> str | None:
        if node is not None:
            parse_node(node)
        return node

    @field_validator("raw", "scaled")
    @classmethod
    def _span(cls, pair: tuple[float, float] | None) -> tuple[float, float] | None:
        if pair and not 1e-12 <= abs(pair[1] - pair[0]) <= 1e20:
            raise ValueError("the two numbers must differ, and by no more than 1e20")
        return pair

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.raw is None) != (self.scaled is None):
            given, missing = ("raw", "scaled") if self.raw else ("scaled", "raw")
            raise KeyProblem(given, f"{given} needs {missing}: a scaling takes both pairs")
        if self.raw and self.data_type:
            number = NUMBERS[self.data_type]
            # Data sheets give full scale as 32768 or 65536, one past the last count.
            if min(self.raw) < number.low or max(self.raw) > number.high + 1:
                span = f"{number.low:.10g} to {number.high:.10g}"
                raise KeyProblem("raw", f"{number.name} holds {span}: correct raw, or set type")
        if address := self.address:
            self._fits(address)
        return self

    def _fits(self, address: Address) -> None:
        if address.area.holds_bits:
            refuse_keys(self, ("bit", "word_order", "byte_order"), f"has no meaning on {address}")
            if self.data_type != "bool":
                raise KeyProblem("type", f"{address} is one bit, so its type is bool")
        if address.start + self.width - 1 > LAST_ADDRESS:
            raise KeyProblem("register", f"a {self.type} at {address} runs past the last register")
        if self.bit is not None and self.type in ("float32", "float64"):
            raise KeyProblem("bit", "bit needs an integer type")
        if self.bit is not None and self.bit >= 16 * self.width:
            raise KeyProblem("bit", "a register has bits 0 to 15; for more, set type: uint32")


def tag_problems(signal: str, tag: Tag, source: Source) -> list[Problem]:
    """Return (key, message) for each way in which a tag does not suit its signal and source."""
    if isinstance(source, ModbusSource):
        return [*_modbus_problems(signal, tag, source), *_signal_problems(signal, tag)]
    if isinstance(source, OpcUaSource):
        return [*_opcua_problems(tag), *_signal_problems(signal, tag)]
    return []


def _modbus_problems(signal: str, tag: Tag, source: ModbusSource) -> Iterator[Problem]:
    if not (address := tag.address):
        yield "register", "a Modbus tag needs a register, such as hr:0"
        return
    if tag.node is not None:
        yield "node", f"node is for OPC UA, and {tag.source!r} is a Modbus source"
    if source.rtu and tag.unit is not None and tag.unit not in RTU_UNITS:
        yield "unit", RTU_UNIT_PROBLEM
    if signal in SIGNALS and SIGNALS[signal].output:
        if not address.area.writable:
            yield "register", f"{signal} is written, and {address} is read-only: use hr: or coil:"
        if tag.bit is not None:
            yield "bit", "writing a bit would overwrite the others: use a coil or a whole register"
        if source.write_function == 6 and tag.width > 1:
            yield "type", f"write_function: 6 writes one register, and a {tag.type} has more"
    if tag.width > source.max_block:
        yield "type", f"a {tag.type} has {tag.width} registers, more than the source's max_block"


def _opcua_problems(tag: Tag) -> Iterator[Problem]:
    if tag.node is None:
        yield "node", "an OPC UA tag needs a node, such as nsu=urn:plant;s=FT101"
        return
    for field in ("register_", "bit", "unit", "word_order", "byte_order"):
        if getattr(tag, field) is not None:
            key = field.rstrip("_")
            yield key, f"{key} is for Modbus, and {tag.source!r} is an OPC UA source"


def _signal_problems(signal: str, tag: Tag) -> Iterator[Problem]:
    if signal not in SIGNALS:
        return
    one_bit = tag.bit is not None or tag.data_type == "bool"
    # The PLC's heartbeat only has to change, so a bit that toggles will do.
    if one_bit and not SIGNALS[signal].boolean and signal != "plc_heartbeat":
        key = "bit" if tag.bit is not None else "type" if tag.type else "register"
        yield key, f"{signal} is a number, and this tag holds only one bit"
    if signal == "heartbeat" and tag.raw:
        yield "raw", f"the heartbeat counts from 1 to {HEARTBEAT_MAX}, and takes no scaling"


def overlap(first: Tag, second: Tag, source: Source) -> bool:
    """Whether two tags of one source share any storage."""
    if isinstance(source, OpcUaSource) and first.node and second.node:
        return parse_node(first.node) == parse_node(second.node)
    if not (isinstance(source, ModbusSource) and (a := first.address) and (b := second.address)):
        return False
    units = {source.unit if tag.unit is None else tag.unit for tag in (first, second)}
    if len(units) > 1 or a.area != b.area:
        return False
    if a == b and first.bit is not None and second.bit is not None:
        return first.bit == second.bit
    return a.start < b.start + second.width and b.start < a.start + first.width
