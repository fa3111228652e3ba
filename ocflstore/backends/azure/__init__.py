"""Azure Blob Storage. It uses nothing of this package but `ocflstore.storage`."""

from ...storage import ObjectStore, UsageError


def azure_store_class() -> type[ObjectStore]:
    try:
        from .store import AzureStore
    except ImportError as error:
        raise UsageError(
            "az:// needs Microsoft's libraries: pip install 'ocflstore[azure]'"
        ) from error
    return AzureStore
