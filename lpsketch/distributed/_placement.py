"""Where the shards are: in this process, or on the workers of one client."""

import threading
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import dask
from dask.base import get_scheduler
from sklearn import config_context, get_config

try:
    from distributed import Client, futures_of
except ImportError:  # Dask's local schedulers work without it
    Client = futures_of = None


def task(function: Callable[..., Any], *arguments: Any) -> Any:
    """A delayed call that runs under the caller's scikit-learn configuration."""
    key = f"{function.__name__}-{uuid.uuid4().hex}"
    return dask.delayed(_configured)(get_config(), function, *arguments, dask_key_name=key)


def _configured(config: dict[str, Any], function: Callable[..., Any], *arguments: Any) -> Any:
    with config_context(**config):
        return function(*arguments)


class Placement:
    """Persisted shards, and the scheduler that one call works with.

    That is the client which fitted them, if one did, and otherwise the current scheduler.
    Shards of this process are sent to a client once; `sent` remembers them between calls.
    """

    def __init__(self, shards: list[Any], sent: dict[str, Any], *, send: bool = True) -> None:
        if any(map(_is_lost, shards)):
            raise RuntimeError(
                "The Dask client that held this model's shards has closed or restarted, and they "
                "are gone. Call fit again. To keep a model, pickle it while its client is open."
            )
        holder = next(filter(None, map(_client_of, shards)), None)
        self.client, self.shards = holder or _current_client(), shards
        # Dask's own threads refuse work once the main thread has ended.
        self._local_scheduler = None if threading.main_thread().is_alive() else "synchronous"
        if self.client and send:
            local = [shard for shard in shards if not _client_of(shard)]
            missing = [shard for shard in local if not self._holds(sent.get(shard.key))]
            sent.update(zip([shard.key for shard in missing], self.persist(missing), strict=True))
            self.shards = [sent.get(shard.key, shard) for shard in shards]

    def persist(self, tasks: list[Any]) -> list[Any]:
        if self.client and tasks:
            return list(self.client.persist(tasks))
        return list(dask.persist(*tasks, scheduler=self._local_scheduler))

    def compute(self, tasks: Sequence[Any]) -> list[Any]:
        return list(dask.compute(*tasks, scheduler=self.client or self._local_scheduler))

    def gather(self) -> list[Any]:
        """The shards themselves. Those of this process do not go by way of the workers."""
        return [shard.compute(scheduler=_client_of(shard) or dask.get) for shard in self.shards]

    def _holds(self, shard: Any) -> bool:
        return _client_of(shard) is self.client and not _is_lost(shard)


def futures(collection: Any) -> list[Any]:
    return futures_of(collection) if futures_of else []


def _client_of(shard: Any) -> Any:
    return next((future.client for future in futures(shard)), None)


def _is_lost(shard: Any) -> bool:
    return any(each.client.status != "running" or each.cancelled() for each in futures(shard))


def _current_client() -> Any:
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if Client and isinstance(owner, Client) else None
