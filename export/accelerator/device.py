"""A card, the design built on it and its host, read from a TOML file. v80.toml explains each field."""

import tomllib
from dataclasses import dataclass, fields
from difflib import get_close_matches
from math import isfinite
from pathlib import Path
from typing import Any, TypeVar

from lutllm_train.errors import LutllmError
from lutllm_train.export.accelerator.analytic import Resources

BUNDLED = {path.stem: path for path in Path(__file__).parent.glob("*.toml")}
TIMINGS = ("calibrated", "trip-counts")

Section = TypeVar("Section")


@dataclass(frozen=True, kw_only=True)
class Card:
    clock_mhz: float
    hbm_gb: float
    hbm_gb_per_s: float
    on_chip_mb: float
    power_w: float
    peak_power_w: float


@dataclass(frozen=True, kw_only=True)
class Design:
    lanes: int
    chain_length: int
    lookup_rows: int
    table_bytes_per_cycle: int
    centroid_bytes_per_cycle: int
    kv_bytes_per_cycle: int
    drain_width: int
    norm_width: int
    key_block: int
    score_width: int
    value_width: int
    value_min_cycles: int
    max_prefill_tokens: int
    max_context_tokens: int


@dataclass(frozen=True, kw_only=True)
class Timing:
    lookup_fill: int
    score_fill: int
    step_fill: int
    norm_fill: int


@dataclass(frozen=True, kw_only=True)
class Fabric:
    compute_units: int
    fp32_macs_per_unit: float
    int8_macs_per_unit: float
    memory_ports: int
    port_bits: int


@dataclass(frozen=True, kw_only=True)
class Host:
    memory_gb_per_s: float
    gflops: float
    weight_bytes: float
    link_gb_per_s: float
    call_us: float


@dataclass(frozen=True, kw_only=True)
class Device:
    name: str
    card: Card
    design: Design
    timing_name: str
    timing: Timing
    fabric: Fabric
    host: Host

    def __post_init__(self) -> None:
        design = self.design
        streams = design.table_bytes_per_cycle + design.centroid_bytes_per_cycle + design.kv_bytes_per_cycle
        if streams > self.hbm_bytes_per_cycle:
            raise LutllmError(
                f"The design reads {streams} bytes a cycle, but the memory of {self.name} gives "
                f"{self.hbm_bytes_per_cycle:.0f}; lower design.table_bytes_per_cycle or card.clock_mhz."
            )

    @property
    def clock_hz(self) -> float:
        return self.card.clock_mhz * 1e6

    @property
    def hbm_bytes_per_cycle(self) -> float:
        return self.card.hbm_gb_per_s * 1e9 / self.clock_hz

    @property
    def resources(self) -> Resources:
        """The whole chip and all of its memory's bandwidth."""
        return Resources(**vars(self.fabric), bytes_per_cycle=self.hbm_bytes_per_cycle)


def load_device(name_or_file: str | Path = "v80", timing: str = "calibrated") -> Device:
    """A bundled device or a user's file. A file with `base = "v80"` need give only what differs."""
    path = BUNDLED.get(str(name_or_file).lower(), Path(name_or_file))
    if not path.is_file():
        raise LutllmError(
            f"There is no device {name_or_file}; give a TOML file or one of: {', '.join(BUNDLED)}."
        )
    if timing not in TIMINGS:
        raise LutllmError(f"timing is {timing!r}; use one of {', '.join(TIMINGS)}.")
    try:
        table = _read(path)
        _refuse_unknown(table, ["name", "card", "design", "timing", "fabric", "host"], "")
        card, design = _section(Card, table, "card"), _section(Design, table, "design")
        timings = _subtable(table, "timing")
        _refuse_unknown(timings, list(TIMINGS), "timing.")
        return Device(
            name=str(table["name"]),
            card=card,
            design=design,
            timing_name=timing,
            timing=_section(Timing, timings, timing, "timing."),
            fabric=_section(Fabric, table, "fabric"),
            host=_section(Host, table, "host"),
        )
    except LutllmError as error:
        raise LutllmError(f"{path}: {error}") from None


def _read(path: Path) -> dict[str, Any]:
    raw = path.read_bytes()
    encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        table = {"name": path.stem} | tomllib.loads(raw.decode(encoding, errors="replace"))
    except tomllib.TOMLDecodeError as error:
        raise LutllmError(f"{error}; a device file is TOML, like {BUNDLED['v80']}.") from None
    if "base" not in table:
        return table
    base = str(table.pop("base")).lower()
    if base not in BUNDLED:
        raise LutllmError(f"base is {base!r}; use one of: {', '.join(BUNDLED)}.")
    return _overlay(_read(BUNDLED[base]), table)


def _overlay(base: Any, changes: Any) -> Any:
    if isinstance(base, dict) and isinstance(changes, dict):
        return base | {key: _overlay(base.get(key), value) for key, value in changes.items()}
    return changes


def _subtable(table: dict[str, Any], name: str, prefix: str = "") -> dict[str, Any]:
    if not isinstance(table.get(name), dict):
        raise LutllmError(
            f'there is no [{prefix}{name}] section; add it, or start the file with base = "v80".'
        )
    return table[name]


def _refuse_unknown(table: dict[str, Any], known: list[str], prefix: str) -> None:
    for key in sorted(table.keys() - known):
        choices = get_close_matches(key, known, n=1) or known
        raise LutllmError(f"{prefix}{key} is not a setting; use {', '.join(choices)}.")


def _section(kind: type[Section], parent: dict[str, Any], name: str, prefix: str = "") -> Section:
    table = _subtable(parent, name, prefix)
    types = {field.name: field.type for field in fields(kind)}  # type: ignore[arg-type]
    _refuse_unknown(table, list(types), f"{prefix}{name}.")
    for key, number in types.items():
        where = f"{prefix}{name}.{key}"
        if key not in table:
            raise LutllmError(f'{where} is missing; add it, or start the file with base = "v80".')
        value, may_be_zero = table[key], kind is Timing or key == "call_us"
        if type(value) not in (int, number) or not isfinite(value) or value < 0 or not (value or may_be_zero):
            wanted = "a whole number" if number is int else "a number"
            raise LutllmError(f"{where} is {value!r}; use {wanted} {'from' if may_be_zero else 'above'} 0.")
    return kind(**table)
