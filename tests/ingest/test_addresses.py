"""No form of address shows its password, and no path is taken for an address."""

import pytest

import claimlayer
from books import refusal
from claimlayer.study.addresses import is_address, with_password_variable, without_password

# Each form has @@ where the password stands.
FORMS = [
    "postgresql://me:@@@db:5432/claims",
    "postgresql://me:@@@db/claims?sslmode=require",
    "postgresql+psycopg2://me@corp:@@@db/claims",
    "postgresql:/me:@@@db/claims",
    "me:@@@db/claims",
    "postgresql://db:5432/claims?user=me@corp&password=@@&sslmode=require",
    "postgresql://me@db/claims?pwd=@@",
    "host=db password=@@ dbname=claims",
    "password=@@ host=db",
    "Driver={ODBC Driver 18 for SQL Server};Server=tcp:db,1433;UID=me@corp;PWD=@@;Encrypt=yes;",
    "DSN=claims; Password = @@",
    "DSN=claims;UID=scott/@@;DBQ=orcl",
    "Driver=Snowflake;token=@@;Warehouse=small",
    "Driver=Snowflake;PRIV_KEY_FILE=key.p8;PRIV_KEY_FILE_PWD=@@",
    "Driver=Databricks;Auth_Client_Secret=@@;HTTPPath=/sql/1",
    "Server=db;User ID=me;Password=@@;",
    "jdbc:sqlserver://db:1433;user=me;password=@@;encrypt=true",
]
PASSWORDS = [
    "Xq7z",
    "Xq7z&Yk9w",
    "Xq7z;Yk9w=Zp3v",
    "{Xq7z;}}Yk9w}",
    "{Xq7z};Yk9w}",
    "Xq7z@Yk9w:/Zp3v",
    "'Xq7z Yk9w'",
    "Xq7z Yk9w?#",
    "Xq7z://Yk9w",
]


@pytest.mark.parametrize("form", FORMS)
def test_password_is_hidden_and_a_variable_takes_exactly_its_place(form):
    with_variable = form.replace("@@", "${WAREHOUSE_PASSWORD}", 1)
    for password in PASSWORDS:
        address = form.replace("@@", password, 1)
        assert is_address(address)
        assert not any(piece in without_password(address) for piece in ("Xq7z", "Yk9w", "Zp3v")), address
        assert with_password_variable(address) == with_variable, address
    assert with_password_variable(with_variable) == with_variable


def test_two_secrets_get_two_variables():
    expected = "DSN=claims;PWD=${WAREHOUSE_PASSWORD};Token=${WAREHOUSE_PASSWORD_2}"
    assert with_password_variable("DSN=claims;PWD=one;Token=two") == expected


@pytest.mark.parametrize(
    "path",
    [
        "driver=young/*.parquet",
        "host=a/user=b/x.csv",
        "line=motor/key=1/x.csv",
        r"C:\me@corp\claims.csv",
        "C:/me@corp/claims.csv",
        r"\\files\claims\a;b.csv",
        "loss runs@2020.csv",
    ],
)
def test_path_is_not_taken_for_an_address(path):
    assert not is_address(path)


def test_study_file_does_not_turn_an_address_into_a_path_that_a_message_shows(tmp_path):
    losses = 'source = "Server=db;User ID=me;Password=Xq7z"\nlayout = "triangle"\ncumulative = true'
    (tmp_path / "study.toml").write_text(f"[losses]\n{losses}\n")
    message = refusal(claimlayer.Study.load(tmp_path / "study.toml"))
    assert "Driver= or DSN=" in message
    assert "Xq7z" not in message
