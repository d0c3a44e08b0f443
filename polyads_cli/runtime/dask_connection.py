"""Reaching a Dask scheduler, or saying why it cannot be reached."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from polyads_cli.errors import UsageError, missing_extra

CONNECT_SECONDS = 10
_LOGGERS = ("distributed", "tornado", "asyncio")
_TLS_SETTINGS = "distributed.comm.tls.ca-file, client.cert and client.key in Dask's configuration"


@contextmanager
def open_client(scheduler: str) -> Iterator[Any]:
    """A dask.distributed client, for an address or a scheduler file."""
    try:
        import distributed
    except ImportError:
        raise missing_extra("cluster", "--scheduler") from None
    address = _address(scheduler)
    with _silenced():
        security = _security(address)
        try:
            client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False, security=security)
        except Exception:  # Dask raises half a dozen unrelated kinds, by transport and by release.
            advice = f"Start one, check {_TLS_SETTINGS}" if _is_tls(address) else "Start one"
            raise UsageError(f"No Dask scheduler answers at {scheduler}. {advice}, or leave out --scheduler.") from None
        try:
            yield client
        finally:
            with suppress(Exception):  # A lost scheduler cannot be told goodbye.
                client.close(timeout=CONNECT_SECONDS)


def _address(scheduler: str) -> str:
    if not Path(scheduler).is_file():
        if scheduler.rpartition(":")[2].isdecimal():
            return scheduler
        raise UsageError(f"--scheduler takes an address such as tcp://HOST:8786, or a file; there is no {scheduler}.")
    with suppress(OSError, ValueError, KeyError, TypeError):
        address = json.loads(Path(scheduler).read_bytes())["address"]
        if address and isinstance(address, str):
            return address
    raise UsageError(f"{scheduler} holds no address. Give the file that `dask scheduler --scheduler-file` wrote.")


def _is_tls(address: str) -> bool:
    return address.startswith(("tls://", "wss://"))


def _security(address: str) -> Any:
    """The certificates in Dask's configuration, checked against the address. None leaves them to Dask's loader."""
    import dask.config
    from distributed import Security

    if dask.config.get("distributed.client.security-loader", None):
        return None
    try:
        security = Security()
        has_certificates = security.get_connection_args("client")["ssl_context"] is not None
    except (OSError, ValueError):
        raise UsageError(f"The TLS certificates cannot be loaded. Check {_TLS_SETTINGS}.") from None
    if _is_tls(address) and not has_certificates:
        raise UsageError(f"The scheduler at {address} needs certificates. Set {_TLS_SETTINGS}.")
    if security.require_encryption and "://" in address and not _is_tls(address):
        raise UsageError(f"Dask's configuration requires encryption, and {address} has none. Give a tls:// address.")
    return security


@contextmanager
def _silenced() -> Iterator[None]:
    """Dask's threads log a traceback for each broken connection. The job reports the loss itself, once."""
    names = [name for name in list(logging.root.manager.loggerDict) if name.partition(".")[0] in _LOGGERS]
    loggers = [logger for logger in map(logging.getLogger, names) if not logger.disabled]
    for logger in loggers:
        logger.disabled = True
    try:
        yield
    finally:
        for logger in loggers:
            logger.disabled = False
