"""The admin socket: one JSON line in, one out. Whoever may open the file may command the daemon."""

import asyncio
import json
import os
import pwd
import socket
import struct
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path
from typing import Any

from vvcd.errors import InputError, VvcdError
from vvcd.escaping import to_json

Answer = Callable[[dict[str, Any], str], Awaitable[Any]]  # takes the request, and who sent it

MAX_ADDRESS_BYTES = 100  # the kernel's limit is 108 on Linux and 104 on the BSDs
CLIENT_S = 10  # for a client to send its line, and to take the reply
REPLY_S = 600  # a request waits for the cycle in hand, then perhaps for a hand-back


class NotRunningError(VvcdError):
    """No daemon listens at the socket."""


def listens(path: Path) -> bool:
    """False only if no daemon is there. Any other trouble is for `ask` to explain."""
    try:
        with socket.socket(socket.AF_UNIX) as channel, _address(path) as address:
            channel.settimeout(CLIENT_S)
            channel.connect(address)
    except OSError as error:
        return not isinstance(error, FileNotFoundError | ConnectionRefusedError)
    return True


def ask(path: Path, command: str, **arguments: Any) -> Any:
    """Send one request to the daemon. Its errors are raised here."""
    try:
        with socket.socket(socket.AF_UNIX) as channel:
            channel.settimeout(REPLY_S)
            with _address(path) as address:
                channel.connect(address)
            if sudo_user := os.environ.get("SUDO_USER"):
                arguments["sudo_user"] = sudo_user
            channel.sendall(to_json({"command": command, **arguments}).encode() + b"\n")
            with channel.makefile("rb") as replies:
                reply = json.loads(replies.readline())
    except (FileNotFoundError, ConnectionRefusedError):
        raise NotRunningError(f"{path}: the daemon has stopped.") from None
    except PermissionError:
        raise VvcdError(
            f"{path}: permission denied. Run this as the daemon's user, or join its group."
        ) from None
    except (OSError, ValueError):
        raise VvcdError(
            f"{path}: the daemon did not answer, and may or may not act. Read its log."
        ) from None
    if "error" in reply:
        raise (InputError if reply["bad_input"] else VvcdError)(reply["error"])
    return reply["result"]


@asynccontextmanager
async def serving_admin(path: Path, answer: Answer) -> AsyncIterator[None]:
    """The caller must hold the site's lock: a socket that is already there is taken as dead."""

    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, ValueError, asyncio.CancelledError):
            line = await asyncio.wait_for(reader.readline(), CLIENT_S)
            writer.write(to_json(await _reply(line, _peer_uid(writer), answer)).encode() + b"\n")
            await asyncio.wait_for(writer.drain(), CLIENT_S)
        writer.close()

    server = await asyncio.start_unix_server(converse, sock=_bind(path))
    try:
        yield
    finally:
        server.close()
        with suppress(OSError):
            path.unlink()


async def _reply(line: bytes, uid: int | None, answer: Answer) -> dict[str, Any]:
    try:
        request = json.loads(line)
    except (ValueError, RecursionError):
        request = None
    try:
        if not isinstance(request, dict):
            raise InputError("Send one JSON object on one line.")
        return {"result": await answer(request, user_name(uid, request.pop("sudo_user", None)))}
    except VvcdError as error:
        return {"error": str(error), "bad_input": isinstance(error, InputError)}


def user_name(uid: int | None, sudo_user: object) -> str:
    """Only root is believed about whom it acts for."""
    name = "an operator" if uid is None else f"user {uid}"
    if uid is not None:
        with suppress(KeyError):
            name = pwd.getpwuid(uid).pw_name
    return f"{sudo_user} (as {name})" if uid == 0 and sudo_user else name


def _peer_uid(writer: asyncio.StreamWriter) -> int | None:
    if not hasattr(socket, "SO_PEERCRED"):  # only Linux has it
        return None
    credentials = writer.get_extra_info("socket").getsockopt(
        socket.SOL_SOCKET, socket.SO_PEERCRED, 12
    )
    return int(struct.unpack("iII", credentials)[1])


def _bind(path: Path) -> socket.socket:
    channel = socket.socket(socket.AF_UNIX)
    try:
        path.unlink(missing_ok=True)
        with _address(path) as address:
            channel.bind(address)
        path.chmod(0o660)  # nobody can connect yet, as it does not listen
    except OSError as error:
        channel.close()
        raise InputError(
            f"{path}: cannot make the admin socket: {error.strerror or error}. Set run_dir under "
            "[service] to a local folder that this user may write."
        ) from None
    return channel


@contextmanager
def _address(path: Path) -> Iterator[str]:
    """A name for the socket that fits the kernel's limit, however deep its folder is."""
    if len(bytes(path)) <= MAX_ADDRESS_BYTES:
        yield str(path)
        return
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)
