"""The keyword arguments of a request, declared once for every method of both clients."""

from collections.abc import Iterable, Mapping
from typing import Any, TypedDict

from asynctest_kit.http.bodies import BodyInput, FilesInput
from asynctest_kit.http.did_you_mean import no_such_argument
from asynctest_kit.http.headers import HeadersInput
from asynctest_kit.http.urls import FormInput

CookiesInput = Mapping[str, str] | Iterable[tuple[str, str]]


class MemoryOptions(TypedDict, total=False):
    """The arguments of a request that only the memory transport can simulate."""

    host: str | None
    port: int | None
    scheme: str | None
    root_path: str | None
    remote_addr: str | None
    http_version: str | None
    extras: Mapping[str, Any] | None
    chunk_size: int | None
    disconnect_after: int | None


class RequestOptions(MemoryOptions, total=False):
    """The keyword arguments of a request. None is the same as leaving one out."""

    params: FormInput | str | bytes | None
    params_csv: bool | None
    query_string: FormInput | str | bytes | None
    headers: HeadersInput | None
    body: BodyInput | None
    content: BodyInput | None
    json: Any
    data: FormInput | BodyInput | None
    files: FilesInput | None
    content_type: str | None
    cookies: CookiesInput | None
    auth: tuple[str, str] | None
    follow_redirects: bool | None
    decompress: bool | None
    raise_app_errors: bool | None
    wait_for_app: bool | None
    timeout: float | str | None


class FetchOptions(RequestOptions, total=False):
    """The keyword arguments of `fetch`."""

    method: str
    raise_error: bool


#: Each spelling of `http_version`, and what the app is told.
HTTP_VERSIONS = {"1": "1.0", "1.0": "1.0", "1.1": "1.1", "2": "2", "2.0": "2"}
MEMORY_ONLY = MemoryOptions.__optional_keys__
_KNOWN = RequestOptions.__optional_keys__


def given_options(options: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the options that are not None. Raise TypeError for one that doesn't exist."""
    if not _KNOWN.issuperset(options):
        raise no_such_argument("A request", min(options.keys() - _KNOWN), _KNOWN)
    for each in options.values():
        if each is None:
            return {name: value for name, value in options.items() if value is not None}
    return options
