"""botocore's descriptions of services, from the same files as usual but in less time."""

import gzip
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import orjson
from botocore.exceptions import DataNotFoundError
from botocore.loaders import JSONFileLoader, Loader


def use_quicker_loader(session: Any) -> None:
    paths = session.get_component("data_loader").search_paths
    loader = _Loader(paths, _FileLoader(), include_default_search_paths=False)
    session.register_component("data_loader", loader)


class _FileLoader(JSONFileLoader):  # type: ignore[misc]
    def load_file(self, file_path: str) -> Any:
        for ending, open_file in ((".json", open), (".json.gz", gzip.open)):
            with suppress(OSError, ValueError), open_file(file_path + ending, "rb") as file:
                return orjson.loads(file.read())
        return super().load_file(file_path)  # It knows what to make of an absent or faulty one.


class _Loader(Loader):  # type: ignore[misc]
    def list_available_services(self, type_name: str) -> "_Services":
        return _Services(self, type_name)


class _Services:
    """To learn whether it knows one service, botocore would look into the folders of hundreds."""

    def __init__(self, loader: Any, type_name: str) -> None:
        self._loader = loader
        self._type_name = type_name

    def __contains__(self, service: str) -> bool:
        with suppress(DataNotFoundError):
            return bool(self._loader.list_api_versions(service, self._type_name))
        return False

    def __iter__(self) -> Iterator[str]:
        yield from Loader.list_available_services(self._loader, self._type_name)
