"""Finding the account and its credentials. No message here repeats the value of a variable."""

import logging
import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from azure.core.credentials import AzureNamedKeyCredential, AzureSasCredential
from azure.storage.blob import BlobServiceClient

from ...storage import CredentialsError, UsageError

_CONNECTION = "AZURE_STORAGE_CONNECTION_STRING"
_SIGNATURE = re.compile(r"(?<=sig=)[^&\s\"')]+")


class Account(NamedTuple):
    endpoint: str
    credential: Any


def without_secrets(text: str) -> str:
    return _SIGNATURE.sub("REDACTED", text)


def _hide_signature(record: logging.LogRecord) -> bool:
    if "sig=" in (message := record.getMessage()):
        record.msg, record.args = without_secrets(message), ()
    return True


# These log the URL of a request, and a SAS token is part of that.
for _name in ("urllib3.connectionpool", "urllib3.connection", "urllib3.util.retry"):
    logging.getLogger(_name).addFilter(_hide_signature)


def find_account(settings: Mapping[str, str]) -> Account:
    """An account that a named root gives is never reached with the secrets of another."""
    name = settings.get("account", "").lower() or None
    if name and not re.fullmatch("[a-z0-9]{3,24}", name):
        raise UsageError("an Azure account's name has 3 to 24 letters and digits")
    endpoint = settings.get("endpoint", "").rstrip("/")
    if variable := settings.get("credentials_from"):
        return _from_own_variable(variable, name, endpoint)
    if _variable(_CONNECTION):
        found = _from_connection_string(_CONNECTION)
        if _is_meant(found, name, endpoint):
            return found
    usual = _variable("AZURE_STORAGE_ACCOUNT").lower()
    if not (name or endpoint or usual):
        raise CredentialsError(
            f"no Azure account is named; set {_CONNECTION} or AZURE_STORAGE_ACCOUNT, "
            "or give a named root an account"
        )
    name = name or (None if endpoint else usual)
    secret = _usual_secret(name) if usual in ("", name) else None
    endpoint = endpoint or _endpoint_of(name)
    return Account(endpoint, secret or _signed_in(endpoint))


def _variable(name: str) -> str:
    """A value that was pasted may have come with quotes or a line's end."""
    return os.environ.get(name, "").strip().strip("\"'")


def _endpoint_of(name: str | None) -> str:
    return f"https://{name}.blob.core.windows.net"


def _is_meant(found: Account, name: str | None, endpoint: str) -> bool:
    url = urlsplit(found.endpoint)
    has_name = name in (None, url.path.strip("/") or url.netloc.partition(".")[0])
    return found.endpoint == endpoint if endpoint else has_name


def _from_own_variable(variable: str, name: str | None, endpoint: str) -> Account:
    if not re.fullmatch("[A-Za-z_][A-Za-z0-9_]*", variable):
        raise UsageError("credentials_from takes the name of an environment variable")
    if not (value := _variable(variable)):
        raise CredentialsError(f"set {variable} to a connection string or a SAS token of Azure")
    if re.search("(?i)AccountName=|BlobEndpoint=|UseDevelopmentStorage=", value):
        if not _is_meant(found := _from_connection_string(variable), name, endpoint):
            raise CredentialsError(f"{variable} is for another account than the root names")
        return found
    if "sig=" not in value:
        raise CredentialsError(f"{variable} holds neither a connection string nor a SAS token")
    if not (name or endpoint):
        raise UsageError(f"{variable} holds a SAS token, so the root must name its account")
    return Account(endpoint or _endpoint_of(name), AzureSasCredential(value.lstrip("?")))


def _from_connection_string(variable: str) -> Account:
    text = ";".join(filter(None, map(str.strip, _variable(variable).split(";"))))
    try:
        client = BlobServiceClient.from_connection_string(text)
    except ValueError:
        client = None
    if client is None or not urlsplit(client.url).hostname or "@" in urlsplit(client.url).netloc:
        raise CredentialsError(f"{variable} is no connection string; copy it again from Azure")
    endpoint, _, token = client.url.partition("?")
    return Account(endpoint.rstrip("/"), AzureSasCredential(token) if token else client.credential)


def _usual_secret(name: str | None) -> Any:
    if token := _variable("AZURE_STORAGE_SAS_TOKEN"):
        return AzureSasCredential(token.lstrip("?"))
    key = _variable("AZURE_STORAGE_KEY")
    return AzureNamedKeyCredential(name, key) if name and key else None


def _signed_in(endpoint: str) -> Any:
    if not endpoint.lower().startswith("https://"):
        raise CredentialsError(
            f"Azure's sign-in needs https, which {endpoint} is not; "
            f"set {_CONNECTION} or AZURE_STORAGE_SAS_TOKEN"
        )
    try:
        from azure.identity import DefaultAzureCredential
    except ImportError as error:
        raise UsageError("signing in to Azure needs: pip install 'ocflstore[azure]'") from error
    # Without a handler of the program's, a failure would print a page of text beside our line.
    logging.getLogger("azure.identity").addHandler(_SILENCE)
    return DefaultAzureCredential()


_SILENCE = logging.NullHandler()
