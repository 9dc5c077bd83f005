"""Profiles: what a kind of device keeps in its registers, as data. See docs/profiles.md."""

from collections.abc import Iterable, Iterator
from functools import cache, cached_property
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, ValidationError, model_validator

from vvcd.errors import InputError, suggest
from vvcd.field.modbus.registers import (
    COILS,
    DISCRETE_INPUTS,
    HOLDING,
    INPUT,
    MAX_READ,
    Block,
    Cell,
)
from vvcd.field.points import (
    CODES,
    Flag,
    Lease,
    Limit,
    Order,
    Point,
    SetVoltage,
    Value,
    Vars,
)
from vvcd.mistakes import explain
from vvcd.site import Baud, Device, Parity, Site, Table, kind_of, label, takes_set_voltage
from vvcd.textfile import read_toml

FOLDER = Path(str(files("vvcd_profiles")))
SUNSPEC_MIN_READ = 50  # the older models change their scale factors, so must come in one read

_TABLES = {"coil": COILS, "discrete": DISCRETE_INPUTS, "holding": HOLDING, "input": INPUT}
_SUITS = {"sunspec": ("inverter", "meter")}
_STEP_KEYS = {"read.held", "write.step_up", "write.step_down"}


class Reads(Table):
    volts: list[Value] = Field(default=[], max_length=3)
    kw: list[Value] = Field(default=[], max_length=3)
    kvar: list[Value] = Field(default=[], max_length=3)
    position: Value | None = None
    operations: Value | None = None
    remote: Flag | None = None
    ready: Flag | None = None
    held: Flag | None = None
    closed: Flag | None = None
    open: Flag | None = None  # a switch's second contact
    running: Flag | None = None
    rating_kw: Value | None = None
    rating_kva: Value | None = None
    rating_kvar: Value | None = None

    @property
    def points(self) -> list[Value | Flag]:
        """Those that every poll reads."""
        flags = self.running, self.remote, self.ready, self.held, self.closed, self.open
        singles = self.position, self.operations, *flags
        return [*self.volts, *self.kw, *self.kvar, *(point for point in singles if point)]

    @property
    def ratings(self) -> dict[str, Value]:
        """By unit."""
        given = {"kw": self.rating_kw, "kva": self.rating_kva, "kvar": self.rating_kvar}
        return {unit: value for unit, value in given.items() if value}


class Writes(Table):
    step_up: Order | None = None
    step_down: Order | None = None
    lease: Lease | None = None
    hold: Order | None = None
    release: Order | None = None
    set_voltage: SetVoltage | None = None
    vars: Vars | None = None
    limit: Limit | None = None

    @property
    def points(self) -> list[Point]:
        found: list[Point] = [point for _, point in self if point]
        for setting in filter(None, (self.vars, self.limit)):
            found += [*setting.points[1:], *setting.leave, *filter(None, [setting.former])]
        if self.set_voltage and self.set_voltage.lease:
            found.append(self.set_voltage.lease)
        return found

    def lease_for(self, entry: Device) -> Lease | None:
        """The timer that ends what vvcd writes to this device."""
        driven = takes_set_voltage(entry) and self.set_voltage
        return driven.lease if driven else self.lease

    @property
    def latches(self) -> list[Order]:
        """The steps whose coil or register stays set until it is cleared."""
        return [order for order in (self.step_up, self.step_down) if order and order.clear_after_s]


class Quirks(Table):
    write_function: Literal[6, 16] | None = None  # for one register; left out, both are tried
    max_read: Annotated[int, Field(ge=2, le=MAX_READ)] = MAX_READ
    max_skip: Annotated[int, Field(ge=0, le=MAX_READ)] = 0
    gap_s: Annotated[float, Field(ge=0, le=5)] = 0
    read_back_s: Annotated[float, Field(ge=0, le=10)] = 2  # how long a write may take to show
    sunspec_base: Annotated[int, Field(ge=0, le=65532)] | None = None  # left out, it is looked for
    connect_delay_s: Annotated[float, Field(ge=0, le=10)] = 0
    baud: Baud | None = None
    parity: Parity | None = None
    stop_bits: Literal[1, 2] | None = None


class Unconfirmed(Table):
    """What no source confirms about a point, by the point's key."""

    read: dict[str, str] = Field(default={})
    write: dict[str, str] = Field(default={})

    @property
    def notes(self) -> dict[str, str]:
        return {f"{table}.{key}": note for table, notes in self for key, note in notes.items()}


class Profile(Table):
    format: Literal[1]
    kind: Literal["sunspec", "inverter", "tap_changer", "capacitor", "meter", "switch"]
    source: str = ""  # where its addresses come from
    met_hardware: bool = False
    address_base: Literal[0, 1] = 0
    word_order: Literal["high_first", "low_first"] = "high_first"
    switch_off_other_modes: bool = False
    link: Quirks = Quirks()
    read: Reads = Reads()
    write: Writes = Writes()
    unconfirmed: Unconfirmed = Unconfirmed()

    def cell(self, point: Point) -> Cell:
        code = "H" if isinstance(point, Flag) else CODES[point.type]
        table = _TABLES[point.table] if isinstance(point, Value | Flag | Order) else HOLDING
        return Cell(point.address - self.address_base, code, table)

    def block_of(self, points: Iterable[Point]) -> Block:
        cells = [self.cell(point) for point in points]
        return Block(cells, self.link.max_read, self.link.max_skip, self.word_order == "low_first")

    @cached_property
    def block(self) -> Block:
        """One poll: the values of `read.points`, then a stepper's time left if it tells it."""
        lease = self.write.lease
        timer = [lease] if lease and lease.counts_down and self.kind != "inverter" else []
        return self.block_of([*self.read.points, *timer])

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if mistakes := [*self._wrong_keys(), *self._wrong_points()]:
            raise ValueError("; ".join(mistakes))
        if self.kind != "sunspec":
            _ = self.block  # refuses values that overlap
        for setting in filter(None, (self.write.vars, self.write.limit)):
            self.block_of(setting.points)
        return self

    def _wrong_keys(self) -> Iterator[str]:
        given = {f"read.{key}" for key, point in self.read if point}
        given |= {f"write.{key}" for key, point in self.write if point}
        for key in sorted(self.unconfirmed.notes.keys() - given):
            yield f"remove unconfirmed.{key}, as this profile has no {key}"
        needed: set[str] = set()
        allowed: set[str] = set()
        if self.kind == "sunspec":
            given |= self.model_fields_set & {"address_base", "word_order"}
        elif self.kind == "meter":
            allowed = {"read.volts", "read.kw", "read.kvar"}
            needed = set() if given & allowed else {"read.volts"}
        elif self.kind == "switch":
            needed, allowed = {"read.closed"}, {"read.open"}
        elif self.kind == "inverter":
            needed = {"read.kw", "write.vars"} if self.write.points else {"read.kw"}
            allowed = {"read.volts", "read.kvar", "read.running", "read.remote", "write.lease"}
            allowed |= {"write.limit", *(f"read.rating_{unit}" for unit in self.read.ratings)}
        else:
            needed = {"write.lease"} if self.write.lease else {"write.hold", "write.release"}
            needed |= _STEP_KEYS
            allowed = {"read.volts", "read.operations", "read.remote", "read.ready"}
            if self.kind == "tap_changer" and self.write.set_voltage:
                needed = needed if given & needed else set()  # it need not take steps too
                allowed.add("write.set_voltage")
            needed.add("read.position")
        yield from (f"add {key}" for key in sorted(needed - given))
        for key in sorted(given - needed - allowed):
            yield f"remove {key}, which this {self.kind} profile cannot use"

    def _wrong_points(self) -> Iterator[str]:
        write = self.write
        if self.kind == "sunspec" and self.link.max_read < SUNSPEC_MIN_READ:
            yield f"link.max_read must be at least {SUNSPEC_MIN_READ} for SunSpec"
        for point in (*self.read.points, *self.read.ratings.values(), *write.points):
            cell = self.cell(point)
            if cell.address < 0 or cell.end > 65536:
                yield f"address {point.address} is out of range for address_base"
        if write.step_up and write.step_up == write.step_down:
            yield "write.step_up and write.step_down must differ"
        if any(order and order.clear_after_s for order in (write.hold, write.release)):
            yield "clear_after_s is for write.step_up and write.step_down"
        leases = write.lease, write.set_voltage and write.set_voltage.lease
        if self.kind != "inverter" and any(lease and lease.stays for lease in leases):
            yield "stays is for an inverter's lease"
        cells, voltage = [*map(self.cell, write.points)], write.set_voltage
        alone = {"lease": write.lease, "set_voltage": voltage}
        for key, lone in (alone | {"set_voltage.lease": voltage and voltage.lease}).items():
            if lone and cells.count(self.cell(lone)) > 1:
                yield f"write.{key} must have a register of its own"


@cache
def built_in() -> tuple[str, ...]:
    return tuple(sorted(path.stem for path in FOLDER.glob("*.toml")))


def load_profile(name: str, folder: Path = Path()) -> Profile:
    """A built-in profile by its name, or a file by its path from `folder`."""
    if name in built_in():
        return _read_built_in(name)
    path = folder / name.replace("\\", "/")
    if not path.suffix and not path.is_file():
        raise InputError(f'no profile is named "{name}". {suggest(name, built_in())}')
    return _read(path)


@cache
def _read_built_in(name: str) -> Profile:
    return _read(FOLDER / f"{name}.toml")


def _read(path: Path) -> Profile:
    data = read_toml(path)
    try:
        return Profile.model_validate(data)
    except ValidationError as error:
        raise InputError(explain(path, Profile, data, error)) from None


def load_profiles(site: Site) -> dict[str, Profile]:
    """Each device's profile, by the device's name. Raises InputError with every mistake."""
    loaded: dict[str, Profile | None] = {}
    profiles, problems = {}, []
    for entry in site.devices:
        if entry.profile not in loaded:
            try:
                loaded[entry.profile] = load_profile(entry.profile, site.path.parent)
            except InputError as error:
                loaded[entry.profile] = None
                problems += [f"{label(entry)}: {line}" for line in str(error).splitlines()]
        if profile := loaded[entry.profile]:
            profiles[entry.name] = profile
            if not _suits(profile, kind_of(entry)):
                fit = [name for name in built_in() if _suits(load_profile(name), kind_of(entry))]
                problems.append(
                    f'{label(entry)}: profile "{entry.profile}" is of kind {profile.kind}. '
                    f"Choose from {', '.join(fit)}, or give the path of your own."
                )
            elif profile.kind == "tap_changer":
                problems += _wrong_drive(entry, profile.write)
    site.refuse(problems)
    return profiles


def _wrong_drive(entry: Device, write: Writes) -> Iterator[str]:
    key, other = (
        ("set_voltage", "steps") if takes_set_voltage(entry) else ("step_up", "set_voltage")
    )
    if not getattr(write, key):
        yield (
            f'{label(entry)}: profile "{entry.profile}" has no write.{key}. '
            f'Add it to a copy of the profile, or set drive = "{other}".'
        )


def _suits(profile: Profile, kind: str) -> bool:
    return kind in _SUITS.get(profile.kind, (profile.kind,))


def lacks_timer(site: Site) -> list[str]:
    """The tap changers and capacitors that would stay held if vvcd died.

    Whether an inverter has a timer shows only when it is read.
    """
    profiles = load_profiles(site)
    return [it.name for it in site.steppers if not profiles[it.name].write.lease_for(it)]
