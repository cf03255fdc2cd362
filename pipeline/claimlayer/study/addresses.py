"""Addresses of databases: how one is told from a path, filled from the environment, and shown without its password.

An address is a URL, an ODBC connection string (`Driver=...;PWD=...`) or libpq's keywords (`host=... password=...`).
People seldom escape a password, so where its end is in doubt, too much is hidden rather than too little.
"""

from __future__ import annotations

import os
import re
from typing import NamedTuple
from urllib.parse import quote, unquote

from claimlayer.errors import InputError

_VARIABLE = re.compile(r"\$\{(\w+)\}")
# A URL that has been through pathlib has one slash left, or one backslash. A single letter would be a drive.
_SCHEME = re.compile(r"\s*(?:jdbc:)?[\w+.${}-]{2,}:[/\\]+")
_LOGIN_WITHOUT_SCHEME = re.compile(r"[^/\\:]{2,}:.*@", re.DOTALL)
_ODBC = re.compile(r"(?is)\s*(?:driver\s*=(?:\s*\{|.*;)|(?:file)?dsn\s*=[^/\\]*$)|(?:.*;)?\s*(?:file)?dsn\s*=.*;")
_ODBC_KEY_LATER = re.compile(r"(?i);\s*(?:driver|dsn|filedsn)\s*=")
_LIBPQ_KEY = r"(?:host|hostaddr|port|dbname|user|password|passfile|service|sslmode|options|application_name)"
_LIBPQ = re.compile(rf"(?s)\s*(?:\w+\s*=.*\s{_LIBPQ_KEY}\s*=|(?:dbname|service|host)\s*=[^/\\]*\s\w+\s*=|dbname=\w+$)")
_SETTINGS = re.compile(r"(?is)\s*[\w ]+=.*;\s*(?:server|data source|database|initial catalog|uid|user id)\s*=")

_SECRET_KEY = re.compile(
    r"""(?ix)(?:^|(?<=[\s;&?,:{"']))
    (?P<key>[\w.-]*(?:password|passwd|pwd|passphrase|passcode|secret|token|credential)[\w.-]*
        |[\w.-]*(?:api|access|account|priv|private)_?key\w*|pass|pw|key|sig|odbc_connect)
    (?<!file)(?<!path)(?<!url)(?<!endpoint)\s*=[ ]*
    |(?:^|(?<=;))\s*(?:uid|user[ ]id)\s*=[\w$\#]+/  # Oracle's name/password
    """
)
# Only one of these keys ends a password. Anything else after a ; or an & may be more of the password.
_PLAIN_KEY = (
    r"(?:driver|dsn|filedsn|uid|user(?: ?id|name)?|server\w*|host\w*|port|database\w*|db(?:name|q)?|data source"
    r"|initial catalog|catalog|schema|warehouse|role|account|region|tenant|service\w*|encrypt\w*|trust\w+|ssl\w*"
    r"|auth\w+|httppath|thrift\w+|spark\w+|app|application\w+|options|\w*timeout|target_session_attrs|passfile"
    r"|client_\w+|charset|readonly|multisubnetfailover|mars_connection|usedeclarefetch|usenativequery|fetch|proxy\w*"
    r"|max\w+size|\w+columnlength|connsettings|timezone|tracing|priv_key_file|channel_binding|gssencmode)"
)
_QUOTED_VALUE = re.compile(r"""\{(?:[^}]|\}\})*\}|'(?:[^'\\]|\\.)*'|"[^"]*\"""", re.DOTALL)
_HOST_THEN_SETTINGS = re.compile(rf"(?i)[^:/?;]*:\d+(?:/[^@?;]*[?;]\w+|[?;](?:{_PLAIN_KEY}|password|pwd))=")
_SHORTEST_PIECE = 4  # a shorter piece of a password is hidden only where it stands alone, or no message could be read


class _Secret(NamedTuple):
    """Where a password stands in an address. `key` is None for the one in a URL's user:password@."""

    start: int
    end: int
    key: str | None


def is_address(source: object) -> bool:
    """Whether a source names a server, directly or through an environment variable."""
    if not isinstance(source, str):
        return False
    if source.startswith("${") or "://" in source or _SCHEME.match(source) or _LOGIN_WITHOUT_SCHEME.match(source):
        return True
    if is_odbc_string(source) or is_libpq_string(source) or _SETTINGS.match(source):
        return True
    return bool(re.match(r"\s*[\w ]+=", source) and _SECRET_KEY.search(source, 1))


def is_odbc_string(address: str) -> bool:
    """Whether an address is an ODBC connection string. A folder named driver=young is not one."""
    if not re.match(r"[\w\s.]+=", address):
        return False
    return bool(_ODBC.match(address) or _ODBC_KEY_LATER.search(address))


def is_libpq_string(address: str) -> bool:
    """Whether an address is PostgreSQL's keywords, as in `host=db user=me`."""
    first_setting = re.match(r"\s*\w+\s*=\s*\S*", address)
    if first_setting is None or is_odbc_string(address):
        return False
    return bool(_LIBPQ.match(address)) and (";" not in first_setting[0] or first_setting[0].startswith("password"))


def without_password(address: str) -> str:
    """Remove passwords and tokens from a database address, so that the address can be printed and stored."""
    for start, end, key in reversed(_secrets(address)):
        address = address[: start - 1] + address[end:] if key is None else f"{address[:start]}***{address[end:]}"
    return address


def with_password_variable(address: str) -> str:
    """Put ${WAREHOUSE_PASSWORD} in the place of an address's password, for a study file that can be shared.

    Further secrets become ${WAREHOUSE_PASSWORD_2} and so on. One that is already a variable is left as it is.
    """
    secrets = [secret for secret in _secrets(address) if not _is_variable(address[secret.start : secret.end])]
    for number, (start, end, _) in reversed(list(enumerate(secrets, start=1))):
        name = "WAREHOUSE_PASSWORD" if number == 1 else f"WAREHOUSE_PASSWORD_{number}"
        address = f"{address[:start]}${{{name}}}{address[end:]}"
    return address


def mask_passwords(message: str, address: str) -> str:
    """Hide every spelling of an address's passwords in a driver's message."""
    passwords = {address[start:end] for start, end, _ in _secrets(address)} | {os.environ.get("PGPASSWORD", "")}
    passwords |= {unquote(password) for password in passwords}
    # A driver that misreads an unescaped password echoes pieces of it as the host, the port or an unknown key.
    pieces = {piece for password in passwords for piece in re.split(r"""[\s@/:?#&;=,{}\[\]'"\\]""", password)}
    patterns = [
        re.escape(secret) if len(secret) >= _SHORTEST_PIECE else rf"(?<!\w){re.escape(secret)}(?!\w)"
        for secret in sorted(filter(None, passwords | pieces), key=len, reverse=True)
    ]
    return re.sub("|".join(patterns), "***", message, flags=re.IGNORECASE) if patterns else message


def expand_address(source: str, label: str) -> str:
    """Fill each ${NAME} from the environment, escaped for its place. No message may show the result."""
    address, position = "", 0
    for reference in _VARIABLE.finditer(source):
        name = reference[1]
        if name not in os.environ:
            raise InputError(f"{label}: the environment variable {name} is not set.")
        address += source[position : reference.start()]
        position = reference.end()
        address += _escaped(os.environ[name], before=address, after=source[position:])
    return address + source[position:]


def _escaped(value: str, *, before: str, after: str) -> str:
    """Spell a variable's value so that the driver reads all of it, and reads it as one value."""
    if not before:  # the variable holds the address itself
        return value
    if not re.match(r"[\w\s.]+=", before):
        return quote(value, safe="")
    if is_odbc_string(before + after) or not is_libpq_string(before + after):
        if re.search(r"=\s*\{(?:[^}]|\}\})*$", before):  # within braces already
            return value.replace("}", "}}")
        is_whole_value = before.rstrip().endswith("=") and after.lstrip()[:1] in ("", ";")
        if is_whole_value and re.search(r"[;{}=]|^\s|\s$", value):
            return "{" + value.replace("}", "}}") + "}"
        return value
    value = value.replace("\\", "\\\\").replace("'", "\\'")
    is_whole_value = before.rstrip().endswith("=") and not after[:1].strip()
    return f"'{value}'" if is_whole_value else value


def _is_variable(value: str) -> bool:
    """Whether a value is only a ${NAME}, perhaps in braces or quotes."""
    return bool(re.fullmatch(r"[{']?\$\{\w+\}[}']?", value))


def _secrets(address: str) -> list[_Secret]:
    """Find the passwords and tokens in an address, in order and not overlapping."""
    keyed = [
        _Secret(key.end(), _end_of_value(address, key.end()), key["key"] or "uid")
        for key in _SECRET_KEY.finditer(address)
    ]
    secrets: list[_Secret] = []
    for secret in sorted([*keyed, *_login_password(address, keyed)], key=lambda secret: secret.start):
        if secrets and secret.start <= secrets[-1].end:
            secrets[-1] = secrets[-1]._replace(end=max(secret.end, secrets[-1].end))
        else:
            secrets.append(secret)
    return secrets


def _end_of_value(address: str, start: int) -> int:
    """Find where a secret value ends: past any quotes or braces, at the next key that is known or at the end."""
    in_quotes = _QUOTED_VALUE.match(address, start)
    if is_libpq_string(address):
        separator = r"\s+"
    elif not is_odbc_string(address) and "?" in address[:start]:
        separator = "&"
    else:
        separator = r";\s*"
    for gap in re.compile(separator).finditer(address, in_quotes.end() if in_quotes else start):
        rest = address[gap.end() :]
        if not rest or re.match(rf"(?i){_PLAIN_KEY}\s*=", rest) or _SECRET_KEY.match(rest):
            return gap.start()
    return len(address)


def _login_password(address: str, keyed: list[_Secret]) -> list[_Secret]:
    """Find the password of user:password@host. The user's name and the password may both hold an @."""
    if scheme := _SCHEME.match(address):
        login = scheme.end()
    elif re.match(r"[\w\s.]+=", address):  # a setting, such as a proxy, may be a URL
        if "://" not in address:
            return []
        login = address.index("://") + len("://")
    elif "://" in address or _LOGIN_WITHOUT_SCHEME.match(address):
        login = 0
    else:
        return []
    colon = address.find(":", login)
    if colon < 0 or _HOST_THEN_SETTINGS.match(address, login):
        return []
    ats = [position for position in range(colon, len(address)) if address[position] == "@"]
    outside_values = [at for at in ats if not any(secret.start <= at < secret.end for secret in keyed)]
    if not ats:
        return []
    return [_Secret(colon + 1, (outside_values or ats)[-1], None)]
