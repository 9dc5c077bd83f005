"""The site file, validated once into typed objects."""

import zlib
from collections.abc import Iterator
from ipaddress import ip_network
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, PrivateAttr, ValidationError, model_validator

from vvcd.errors import InputError, suggest
from vvcd.mistakes import explain
from vvcd.textfile import read_toml
from vvcd.values import Mode

FORMAT = 1
MAX_DEVICES = 10_000
CHOSEN_SLOTS, SCADA_SLOTS = 100, 16_000  # the others follow from the devices' names
LONGEST_LEASE_S = 840  # so that devices fall back within 15 minutes

Name = Annotated[str, Field(min_length=1, max_length=200)]
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
ScadaSlot = Annotated[int, Field(ge=0, lt=CHOSEN_SLOTS)]
PerUnit = Annotated[float, Field(ge=0.8, le=1.2)]
Baud = Annotated[int, Field(ge=300, le=1_000_000)]
Parity = Literal["none", "even", "odd"]
SERIAL_KEYS = "baud", "parity", "stop_bits"


def parse_address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 65536:
        raise ValueError(f'"{text}" is no address: write HOST:PORT, such as 127.0.0.1:9534')
    return host.strip("[]"), int(port)


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class Band(Table):
    v_min_pu: PerUnit = 0.95
    v_max_pu: PerUnit = 1.05

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.v_min_pu >= self.v_max_pu:
            raise ValueError("v_min_pu must be below v_max_pu")
        return self


class Level(Band):
    """Another band for the nodes of one voltage level."""

    kv: Positive  # line to line, as in the feeder's VoltageBases


class Control(Band):
    strategy: Literal["adaptive", "shi-baran"] = "adaptive"
    objective: Literal["loss", "energy"] = "loss"
    dispatch: Literal["setpoint", "curve"] = "setpoint"
    curtail: bool = False
    on_off_days: bool = False  # control on alternate days only, to measure the saving
    head_power_factor: Annotated[float, Field(gt=0, le=1)] = 0.95
    emergency_v_min_pu: PerUnit = 0.917  # the band's floor during a reduction: ANSI C84.1's range B
    as_published: bool = False  # `shi-baran` aims at the band's very edge, and never wakes early
    poll_s: Annotated[float, Field(ge=1, le=120)] = 10
    var_loop_s: Positive = 300
    tap_loop_s: Positive = 900
    lease_s: Annotated[int, Field(ge=60, le=LONGEST_LEASE_S)] = 780
    margin_pu: Annotated[float, Field(ge=0, le=0.03)] = 0  # added to the margin that is learnt
    tap_price_kwh: NotNegative | None = None  # left out: in proportion to the feeder
    capacitor_price_kwh: NotNegative | None = None
    ignore_buses: list[Name] = []
    level: list[Level] = []

    @model_validator(mode="after")
    def _periods(self) -> Self:
        if not self.poll_s <= self.var_loop_s <= self.tap_loop_s:
            raise ValueError("keep poll_s <= var_loop_s <= tap_loop_s")
        if self.lease_s < 6 * self.poll_s:
            raise ValueError("lease_s must be at least 6 times poll_s, to be renewed in time")
        return self


class Http(Table):
    listen: str = "127.0.0.1:9534"

    @property
    def address(self) -> tuple[str, int]:
        return parse_address(self.listen)

    @model_validator(mode="after")
    def _parses(self) -> Self:
        parse_address(self.listen)
        return self


class Scada(Http):
    listen: str = "127.0.0.1:5020"
    writers: list[Name] = []  # addresses or networks

    @property
    def networks(self) -> list[str]:
        return [_canonical(each) for each in self.writers]

    @model_validator(mode="after")
    def _are_addresses(self) -> Self:
        for each in self.networks:
            try:
                ip_network(each, strict=False)
            except ValueError:
                mend = 'write "10.1.2.3" or "10.1.2.0/24", not a host name'
                raise ValueError(f'writers: "{each}" is no address: {mend}') from None
        return self


class Service(Table):
    state_dir: str | None = None
    run_dir: str | None = None
    journal_max_mb: Annotated[int, Field(ge=1)] = 200
    record_max_mb: Annotated[int, Field(ge=2)] = 450


class Endpoint(Table):
    """Something that answers at a Modbus address."""

    name: Name
    host: Name = "127.0.0.1"
    port: Annotated[int, Field(ge=1, le=65535)] = 502
    unit: Annotated[int, Field(ge=0, le=255)] = 1
    timeout_s: Annotated[float, Field(gt=0, le=30)] = 2


class Device(Endpoint):
    profile: Name
    element: Name | None = None  # its name in the feeder, where that differs from `name`
    pt_ratio: Positive = 1  # primary volts for each volt that the device reports
    framing: Literal["tcp", "rtu"] = "tcp"  # "rtu" for a gateway that passes serial frames through
    serial_port: Name | None = None  # in place of host and port; it is always RTU
    baud: Baud = 9600  # a profile may give other defaults for these three: see field/lines.py
    parity: Parity = "none"
    stop_bits: Literal[1, 2] = 1

    @model_validator(mode="after")
    def _one_kind_of_line(self) -> Self:
        given = self.model_fields_set
        if not self.serial_port:
            if stray := sorted(given.intersection(SERIAL_KEYS)):
                raise ValueError(f"{stray[0]} is for a serial_port. Set a gateway's in the gateway")
        elif not self.serial_port.startswith("/"):
            raise ValueError('serial_port must be a whole path, such as "/dev/ttyUSB0"')
        elif given & {"host", "port"} or ("framing" in given and self.framing == "tcp"):
            raise ValueError("a serial_port has no host, port or TCP framing. Remove those")
        if self.unit == 0 and (self.serial_port or self.framing == "rtu"):
            raise ValueError("in RTU, unit 0 reaches every device on the line. Give its own unit")
        return self

    @property
    def element_name(self) -> str:
        return (self.element or self.name).lower()


class Controlled(Device):
    allow_no_timer: bool = False


class Inverter(Controlled):
    profile: Name = "sunspec"
    owner: Name | None = None  # the report adds up curtailment by it
    line_to_line: bool = False  # it is wired between phases, so its voltage is read so too
    invert_kvar_read: bool = False
    invert_kvar_write: bool = False
    no_vars_below_kw: NotNegative = 0
    full_vars_above_kw: NotNegative = 0
    curves_per_day: Annotated[int, Field(ge=0)] = 48
    # For a profile that writes percent of a rating which the device does not tell.
    rating_kw: Positive | None = None
    rating_kva: Positive | None = None
    rating_kvar: Positive | None = None


class Stepper(Controlled):
    scada_slot: ScadaSlot | None = None
    keep_off_s: Annotated[float, Field(ge=0, le=86_400)] = 1800  # after someone else has stepped it
    steps_per_hour: Annotated[int, Field(ge=0)]
    steps_per_day: Annotated[int, Field(ge=0)]


class TapChanger(Stepper):
    drive: Literal["steps", "set_voltage"] = "steps"
    steps_per_hour: Annotated[int, Field(ge=0)] = 30
    steps_per_day: Annotated[int, Field(ge=0)] = 100
    dwell_s: NotNegative = 5  # between two steps
    reverse_dwell_s: NotNegative = 60  # before a step in the other direction
    move_timeout_s: Positive = 45
    tap_min: int | None = None  # left out: the feeder's range
    tap_max: int | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.tap_min is not None and self.tap_max is not None and self.tap_min > self.tap_max:
            raise ValueError("tap_min must not be above tap_max")
        return self


class Capacitor(Stepper):
    steps_per_hour: Annotated[int, Field(ge=0)] = 4
    steps_per_day: Annotated[int, Field(ge=0)] = 10
    dwell_s: NotNegative = 60
    discharge_s: NotNegative = 300  # from opening until it may close again
    move_timeout_s: Positive = 90


class Meter(Device):
    """`element` is a line, transformer, reactor or source, such as "line.800_802"."""

    terminal: Annotated[int, Field(ge=1)] = 1
    ct_ratio: Positive = 1
    invert_kw: bool = False
    invert_kvar: bool = False


class Switch(Device):
    """A line switch that reports its position. vvcd never operates one."""


class Group(Endpoint):
    """A `vvcd group` process, which drives its inverters for the daemon."""

    inverters: Annotated[list[Name], Field(min_length=1)]
    scada_slot: ScadaSlot | None = None
    allow: list[Name] = ["127.0.0.1"]  # the addresses that may connect to it


class Site(Table):
    format: Literal[1]
    name: Name
    feeder: Name
    mode: Mode = "advisory"
    control: Control = Control()
    http: Http = Http()
    service: Service = Service()
    scada: Scada | None = None
    inverter: list[Inverter] = []
    tap_changer: list[TapChanger] = []
    capacitor: list[Capacitor] = []
    meter: list[Meter] = []
    switch: list[Switch] = []
    group: list[Group] = []
    _path: Path = PrivateAttr(Path("site.toml"))

    @property
    def path(self) -> Path:
        return self._path

    @property
    def devices(self) -> list[Device]:
        return [*self.tap_changer, *self.capacitor, *self.meter, *self.switch, *self.inverter]

    @property
    def steppers(self) -> list[TapChanger | Capacitor]:
        return [*self.tap_changer, *self.capacitor]

    @property
    def switches(self) -> list[TapChanger | Capacitor]:
        """The released name of `steppers`. Line switches are in `switch`."""
        return self.steppers

    def resolve(self, path: str) -> Path:
        """A path of the site file, which is relative to it and may have Windows separators."""
        return self.path.parent / path.replace("\\", "/")

    def refuse(self, problems: list[str]) -> None:
        """Report all of the site's mistakes at once."""
        if problems:
            more = [f"and {len(problems) - 20} more"] if len(problems) > 20 else []
            raise InputError("\n".join(f"{self.path}: {text}" for text in problems[:20] + more))


_KINDS: dict[type[Endpoint], str] = {
    Inverter: "inverter",
    TapChanger: "tap_changer",
    Capacitor: "capacitor",
    Meter: "meter",
    Switch: "switch",
    Group: "group",
}


def takes_set_voltage(entry: Endpoint | None) -> bool:
    return isinstance(entry, TapChanger) and entry.drive == "set_voltage"


def scada_slot_of(entry: Stepper | Group) -> int:
    """It depends on no other entry, and on nothing that is stored and could be lost."""
    if entry.scada_slot is not None:
        return entry.scada_slot
    name = entry.element_name if isinstance(entry, Stepper) else entry.name.lower()
    checksum = zlib.crc32(f"{kind_of(entry)} {name}".encode(errors="replace"))
    return CHOSEN_SLOTS + checksum % (SCADA_SLOTS - CHOSEN_SLOTS)


def slot_clashes(site: Site) -> Iterator[str]:
    slots: dict[int, Endpoint] = {}
    entries: list[Stepper | Group] = [*site.steppers, *site.group]
    for entry in entries:
        if (other := slots.setdefault(scada_slot_of(entry), entry)) is not entry:
            yield (
                f"{label(entry)}: {label(other)} has the same SCADA points. Give the newer of the "
                f"two a scada_slot of its own, from 0 to {CHOSEN_SLOTS - 1}."
            )


def kind_of(entry: Endpoint) -> str:
    return _KINDS[type(entry)]


def label(entry: Endpoint) -> str:
    """How a message points at an entry of the site file."""
    return f'{kind_of(entry)} "{entry.name}"'


def address_of(entry: Endpoint) -> tuple[str, int]:
    """Entries at one address share a line. A serial port's is its path and 0."""
    if isinstance(entry, Device) and entry.serial_port:
        return entry.serial_port, 0
    return _canonical(entry.host), entry.port


def line_name(entry: Endpoint) -> str:
    host, port = address_of(entry)
    return f"{entry.host}:{port}" if port else host


def load_site(path: str | Path) -> Site:
    """Read and validate a site file. Raises InputError with every mistake in it."""
    path = Path(path)
    if path.is_dir():
        path /= "site.toml"
    data = read_toml(path)
    if isinstance(data.get("format"), int) and data["format"] > FORMAT:
        raise InputError(f"{path}: format {data['format']} is from a later vvcd. Upgrade vvcd.")
    count = sum(len(data[kind]) for kind in _KINDS.values() if isinstance(data.get(kind), list))
    if count > MAX_DEVICES:
        raise InputError(f"{path}: {count} devices; the limit is {MAX_DEVICES}. Split the site.")
    try:
        site = Site.model_validate(data)
    except ValidationError as error:
        raise InputError(explain(path, Site, data, error)) from None
    site._path = path
    site.refuse([*_clashes(site), *_line_mistakes(site), *_group_mistakes(site)])
    site.refuse([*slot_clashes(site)] if site.scada else [])
    return site


def _clashes(site: Site) -> Iterator[str]:
    names: dict[str, Endpoint] = {}
    addresses: dict[tuple[str, int, int], Endpoint] = {}
    servers = {"http": site.http} | ({"scada": site.scada} if site.scada else {})
    ports = {(_canonical(it.address[0]), it.address[1]): key for key, it in servers.items()}
    if len(ports) < len(servers):
        yield "scada: listen is the address in [http]. Choose another port."
    for entry in (*site.devices, *site.group):
        if (other := names.setdefault(entry.name.lower(), entry)) is not entry:
            yield (
                f"{label(entry)}: {label(other)} has that name too. Rename one, and give its "
                'name in the feeder as "element".'
            )
        if (other := addresses.setdefault((*address_of(entry), entry.unit), entry)) is not entry:
            yield (
                f"{label(entry)}: {label(other)} is also at {line_name(entry)} unit "
                f"{entry.unit}. Give each device its own port or unit."
            )
        if key := ports.get(address_of(entry)):
            yield f"{label(entry)}: port {entry.port} is the one in [{key}]. Choose another."


def _line_mistakes(site: Site) -> Iterator[str]:
    firsts: dict[tuple[str, int], Device] = {}
    for entry in site.devices:
        first = firsts.setdefault(address_of(entry), entry)
        for key in SERIAL_KEYS if entry.serial_port else ("framing",):
            if getattr(entry, key) != getattr(first, key):
                yield (
                    f"{label(entry)}: its {key} differs from that of {label(first)}, which is "
                    f"also at {line_name(entry)}. Give both the same."
                )


def _canonical(host: str) -> str:
    return "127.0.0.1" if host.lower() == "localhost" else host.lower()


def _group_mistakes(site: Site) -> Iterator[str]:
    inverters = [entry.name for entry in site.inverter]
    owners: dict[str, Group] = {}
    for group in site.group:
        for name in group.inverters:
            if name not in inverters:
                yield f'{label(group)}: no inverter is named "{name}". {suggest(name, inverters)}'
            elif name in owners:
                yield f'{label(group)}: "{name}" is already in {label(owners[name])}. Remove one.'
            owners[name] = group
