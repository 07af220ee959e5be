"""The `tags` section of the settings, and the sources they name. Imports no protocol library."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, WrapValidator, field_validator, model_validator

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
from slurryd.models import units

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
UnitName = Annotated[str, Field(min_length=1, max_length=20)]


def _number_or_text(value: Any, handler: Any) -> Any:
    try:
        return handler(value)
    except ValueError:
        raise ValueError("write a unit such as l/s, or a Modbus unit from 0 to 255") from None


class Tag(Section):
    """A tag says where a signal is, how it is scaled, and when it is not believed."""

    source: str
    """The name of a source in `sources`."""
    register_: str | int | None = Field(None, alias="register")
    """A Modbus address: hr:N, ir:N, coil:N or di:N from zero, or the SCADA spelling (40001)."""
    bit: Annotated[int, Field(ge=0, le=31)] | None = None
    """One bit of the register or word, where 0 is the least significant. For inputs only."""
    unit: Annotated[Unit | UnitName | None, WrapValidator(_number_or_text)] = None
    """Text is the engineering unit of the value, such as l/s, bar or Hz, where it is not the
    signal's own. A number is the same as unit_id."""
    unit_id: Unit | None = None
    """The Modbus unit, where it is not the source's."""
    word_order: Order | None = None
    """The order of the words, where it is not the source's."""
    byte_order: Order | None = None
    """The order of the bytes, where it is not the source's."""
    node: str | None = None
    """An OPC UA node, such as nsu=urn:plant;s=FT101."""
    index: Annotated[int, Field(ge=0, le=65_535)] | None = None
    """One value of the node's array, counted from 0."""
    type: DataType | None = None
    """The data type. The default is bool for a coil or di, uint16 for a register, and a node's own
    type."""
    raw: Pair | None = None
    """Two values as the device holds them. No output is sent outside them."""
    scaled: Pair | None = None
    """The same two values in the tag's `unit`, or without one in the signal's."""
    valid: Range | None = None
    """A value outside this range, in the signal's own unit, is bad."""
    max_rate_per_s: Positive | None = None
    """A jump faster than this is a spike, unless the next two samples confirm it."""
    stuck_after_s: Positive | None = None
    """A value that does not change at all for this long, while slurry flows, is bad."""
    filter_s: NonNegative = 0
    """The time constant of a first-order filter on the reading."""

    _conversion: units.Unit = PrivateAttr(units.Unit(1.0))

    def converted_by(self, conversion: units.Unit) -> Self:
        """The same tag, knowing what its `unit` is worth. That may depend on its pump."""
        tag = self.model_copy()
        tag._conversion = conversion
        return tag

    def unit_id_on(self, source: ModbusSource) -> int:
        if isinstance(self.unit, int):
            return self.unit
        return source.unit if self.unit_id is None else self.unit_id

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
        return Scale(self.raw, self.scaled, self._conversion)

    @property
    def span(self) -> tuple[float, float] | None:
        """The lower and the upper end of `scaled`, in the signal's own unit."""
        if self.scaled is None:
            return None
        low, high = sorted(map(self._conversion.to_own, self.scaled))
        return low, high

    @property
    def resolution(self) -> float:
        """The smallest step that the tag can hold, in engineering units; 0 for a float."""
        if self.data_type is None or not NUMBERS[self.data_type].whole:
            return 0.0
        if self.raw and (span := self.span):
            return (span[1] - span[0]) / abs(self.raw[1] - self.raw[0])
        return self._conversion.scale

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
        if isinstance(self.unit, int) and self.unit_id is not None:
            raise KeyProblem(
                "unit", "a number here is the Modbus unit, which unit_id gives already"
            )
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
        return [*_opcua_problems(signal, tag), *_signal_problems(signal, tag)]
    return []


def _modbus_problems(signal: str, tag: Tag, source: ModbusSource) -> Iterator[Problem]:
    if not (address := tag.address):
        yield "register", "a Modbus tag needs a register, such as hr:0"
        return
    for key in ("node", "index"):
        if getattr(tag, key) is not None:
            yield key, f"{key} is for OPC UA, and {tag.source!r} is a Modbus source"
    if source.rtu and tag.unit_id_on(source) not in RTU_UNITS:
        yield "unit" if tag.unit_id is None else "unit_id", RTU_UNIT_PROBLEM
    if signal in SIGNALS and SIGNALS[signal].output:
        if not address.area.writable:
            yield "register", f"{signal} is written, and {address} is read-only: use hr: or coil:"
        if tag.bit is not None:
            yield "bit", "writing a bit would overwrite the others: use a coil or a whole register"
        if source.write_function == 6 and tag.width > 1:
            yield "type", f"write_function: 6 writes one register, and a {tag.type} has more"
    if tag.width > source.max_block:
        yield "type", f"a {tag.type} has {tag.width} registers, more than the source's max_block"


def _opcua_problems(signal: str, tag: Tag) -> Iterator[Problem]:
    if tag.node is None:
        yield "node", "an OPC UA tag needs a node, such as nsu=urn:plant;s=FT101"
        return
    for field in ("register_", "unit_id", "word_order", "byte_order"):
        if getattr(tag, field) is not None:
            key = field.rstrip("_")
            yield key, f"{key} is for Modbus, and {tag.source!r} is an OPC UA source"
    if isinstance(tag.unit, int):
        yield (
            "unit",
            f"unit is for Modbus if it is a number, and {tag.source!r} is an OPC UA source",
        )
    if tag.bit is not None and signal in SIGNALS and SIGNALS[signal].output:
        yield "bit", "writing a bit would overwrite the others: use a node of its own"
    elif tag.bit is not None and tag.type in ("bool", "float32", "float64"):
        yield "bit", "bit needs an integer type"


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
        places = (first.index, second.index), (first.bit, second.bit)
        apart = any(None not in pair and pair[0] != pair[1] for pair in places)
        return not apart and parse_node(first.node) == parse_node(second.node)
    if not (isinstance(source, ModbusSource) and (a := first.address) and (b := second.address)):
        return False
    if first.unit_id_on(source) != second.unit_id_on(source) or a.area != b.area:
        return False
    if a == b and first.bit is not None and second.bit is not None:
        return first.bit == second.bit
    return a.start < b.start + second.width and b.start < a.start + first.width
