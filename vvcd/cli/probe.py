"""Identify and read one device."""

import asyncio
import json
import sys
from typing import Annotated, Any

import typer

from vvcd.errors import InputError
from vvcd.site import Device, parse_address


def probe(
    address: Annotated[str, typer.Argument(metavar="HOST:PORT", help="The device or its gateway.")],
    unit: Annotated[int, typer.Option(min=0, max=255, help="Its Modbus unit.")] = 1,
    profile: Annotated[str, typer.Option(help="A built-in profile, or a path.")] = "sunspec",
    timeout: Annotated[float, typer.Option(min=0.05, max=30, help="Seconds for a reply.")] = 2,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Identify and read one device, with no PT or CT ratio applied. Never writes."""
    from vvcd.field.commission.diagnose import describe
    from vvcd.field.commission.probe import probe_device
    from vvcd.field.profile import load_profile

    loaded = load_profile(profile)
    try:
        host, port = parse_address(address)
        target = Device(
            name=address, host=host, port=port, unit=unit, timeout_s=timeout, profile="probed"
        )
    except ValueError:
        raise InputError(
            f'"{address}" is no address: write HOST:PORT, such as 192.0.2.7:502.'
        ) from None
    kind, identity, reading, warning = asyncio.run(probe_device(target, loaded))
    values = {key: _tidy(value) for key, value in reading._asdict().items()}
    values.pop("setpoint_kvar", None)  # only the daemon that wrote it knows it
    if as_json:
        print(json.dumps({"kind": kind, **identity, **values, "warning": warning}))
    else:
        print(f"{kind.replace('_', ' ')}: {describe(reading)}")
        abilities = ("inject_kvar", "absorb_kvar", "settable", "remote", "ready", "has_timer")
        for key, value in (identity | {k: values[k] for k in abilities if k in values}).items():
            print(f"  {key:14}{value if isinstance(value, str) else json.dumps(value)}")
    if warning:
        print(warning, file=sys.stderr)


def _tidy(value: Any) -> Any:
    """Without the last digits that binary scale factors leave."""
    if isinstance(value, tuple):
        return [_tidy(item) for item in value]
    return float(f"{value:.8g}") + 0 if isinstance(value, float) else value
