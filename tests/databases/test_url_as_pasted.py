"""A URL as people paste it works, or is refused by its real cause."""

import traceback
from urllib.parse import quote

import pytest
import trustme
from hypothesis import given, settings
from hypothesis import strategies as st

import pyxams
from pyxams.databases.url import parse_database_url
from pyxams.testing.ports import HOST, Reservation
from tests.support.databases import Database


def ask(url, tmp_path, sql="select 1"):
    with pyxams.TransactionManager("t", {"db": url}, log=tmp_path / "log") as tm, tm.transaction():
        cursor = tm.connection("db").cursor()
        cursor.execute(sql)
        return cursor.fetchone()[-1]


@pytest.mark.parametrize(
    ("text", "hosts", "ports"),
    [
        ("a:1,b:2/shop", "a,b", "1,2"),
        ("ann:p/w@a,[::1]:2,c/shop", "a,::1,c", ",2,"),
        ("a:1,b:2/shop?user=ann@corp", "a,b", "1,2"),
        ("/shop?host=a:1&host=b:2", "a,b", "1,2"),
        ("/shop?host=a&host=b&port=7", "a,b", "7,7"),
        ("/shop?host=a&port=1&host=/run/pg&port=2", "a,/run/pg", "1,2"),
        ("/shop?host=a,b&port=1,2", "a,b", "1,2"),
        ("/shop?host=a:1", "a", "1"),
        ("/shop?host=::1&port=1", "::1", "1"),
    ],
)
def test_hosts_are_read_in_either_spelling(text, hosts, ports):
    url = parse_database_url(f"postgresql://{text}")
    assert (url.options["host"], url.options["port"], url.database) == (hosts, ports, "shop")


@pytest.mark.parametrize("form", ["{}\n", " {} ", "{}\r\n", "\t{}"])
@pytest.mark.parametrize("text", ["postgresql://db/shop", "mysql://db/shop?charset=utf8", "sqlite:///shop.db"])
def test_outer_space_and_capitals_change_nothing(form, text):
    scheme, _, rest = text.partition(":")
    assert parse_database_url(form.format(f"{scheme.upper()}:{rest}")) == parse_database_url(text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("postgresql://ann:a@secret/b@db/shop", "%40"),
        ("postgresql://ann:a@secret?b=c@db/shop", "%40"),
        ("postgresql://ann:a@secret/b?c=d@db:5432/shop", "%40"),
        ("postgresql://ann:secret\n@db/shop", "line end"),
        ("postgresql://ann:secret@a,/shop", "empty"),
        ("postgresql://ann:secret@/shop?host=a,b,c&port=1,2", "one port"),
        ("postgresql://ann:secret@db/shop&sslmode=require", "begin with"),
        ("postgresql://db/shop;user=ann;password=secret", "begin with"),
        ("postgresql://db/shop?sslmode=require;password=secret", "parted by"),
        ("mysql://db/shop?useSSL=true?password=secret", "parted by"),
        ("mysql://ann:secret@db/shop?ssl_verify_identity", "no value"),
        ("mysql://ann:secret@db/shop?charset=klingon", "klingon"),
        ("postgresql://ann:secret@db/shop?sslmode=", "no value"),
        ("postgresql://ann:secret@db/shop?ssl", "no value"),
        ("postgresql://ann:secret@db/shop?sslmode=require&sslmode=disable", "repeats"),
        ("postgresql://ann:secret@db/shop?ssl=true&sslmode=disable", "ssl"),
        ("postgresql://ann:secret@db/shop?currentSchema=x", "currentSchema"),
        ("mysql://ann:secret@a,b/shop", "one host"),
        ("mysql://ann:secret@db/shop?requireSSL=true", "requireSSL"),
        ("mysql://ann:secret@db/shop?ssl-mode=maybe", "maybe"),
        ("mysql://ann:secret@db/shop?ssl_disabled=true&ssl_ca=ca.pem", "turns it off"),
        ("jdbc:postgresql://db/shop?password=secret", "jdbc:"),
        ("'postgresql://ann:secret@db/shop'", "quotes"),
        ("DATABASE_URL=postgresql://ann:secret@db/shop", "variable's name"),
        ("host=db password=secret", "keywords"),
        ("$DATABASE_URL", "expanded"),
    ],
)
def test_a_mistake_is_named_and_no_password_is_shown(text, cause, tmp_path):
    with pytest.raises(pyxams.UsageError, match=cause) as raised:
        pyxams.TransactionManager("t", {"db": text}, log=tmp_path / "log").open()
    assert "secret" not in "".join(traceback.format_exception(raised.value))


@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(st.lists(st.sampled_from(["zq", "@", "/", "?", "#", ":", ",", "&"]), min_size=1, max_size=6).map("".join))
def test_a_password_is_read_whole_or_refused_and_never_becomes_the_host(password):
    assert parse_database_url(f"postgresql://ann:{quote(password, safe='')}@db/shop").password == password
    try:
        url = parse_database_url(f"postgresql://ann:{password}@db:5432/shop")
    except pyxams.UsageError as error:
        assert "zq" not in str(error)
    else:
        assert (url.password, str(url)) == (password, "postgresql://db:5432/shop")


@pytest.mark.parametrize("spelling", ["{0},{1},{2}/postgres", "/postgres?host={0}&host={1}&host={2}"])
def test_of_several_hosts_the_primary_is_chosen(new_postgresql, tmp_path, spelling):
    primary, down = new_postgresql(), Reservation()
    standby = new_postgresql(copy_of=primary, standby=True)
    url = "postgresql://postgres@" + spelling.format(*(f"{HOST}:{each.port}" for each in (down, standby, primary)))
    assert ask(url, tmp_path, "show port") == str(primary.port)
    primary.kill()
    assert ask(url, tmp_path, "show port") == str(standby.port)
    down.release()


@pytest.mark.parametrize(
    ("db", "option"), [("postgresql", "ssl=true"), ("mariadb", "ssl-mode=REQUIRED"), ("mariadb", "useSSL=true")]
)
def test_a_server_without_tls_is_not_used_when_the_url_asks_for_it(request, tmp_path, db, option):
    with pytest.raises(pyxams.Error, match="SSL|TLS"):
        ask(f"{request.getfixturevalue(db).url}?{option}", tmp_path)


def test_mysql_checks_all_that_the_url_asks_it_to(mysql, tmp_path):
    own, cipher = mysql.server.folder / "data" / "ca.pem", "show status like 'Ssl_cipher'"
    trustme.CA().cert_pem.write_to_path(stranger := tmp_path / "ca.pem")
    assert ask(f"{mysql.url}?ssl-mode=REQUIRED", tmp_path, cipher)
    assert ask(f"{mysql.url}?ssl_ca={own}", tmp_path, cipher)
    for option in (f"ssl_ca={stranger}", "ssl_verify_identity=true", f"ssl_ca={own}&ssl_mode=verify_identity"):
        with pytest.raises(pyxams.Error, match="CERTIFICATE"):
            ask(f"{mysql.url}?{option}", tmp_path)


@pytest.mark.parametrize(
    ("line", "more"),
    [("ssl-mode=VERIFY_IDENTITY", ""), ("ssl-verify-server-cert", ""), ("ssl-ca='{}'", "&ssl-mode=REQUIRED")],
)
def test_so_does_it_what_an_option_file_asks(mysql, tmp_path, line, more):
    trustme.CA().cert_pem.write_to_path(tmp_path / "ca.pem")
    (file := tmp_path / "my.cnf").write_text(f"[client]\n{line.format(tmp_path / 'ca.pem')}\n")
    with pytest.raises(pyxams.Error, match="CERTIFICATE"):
        ask(f"{mysql.url}?read_default_file={file}{more}", tmp_path)


def test_mysqls_default_login_works_without_tls(mysql, tmp_path, unique):
    user = unique("u")
    for sql in (f"create user {user} identified by 'p@ss'", f"grant all on *.* to {user}"):
        Database(mysql.server, None).query(sql)
    assert ask(f"{mysql.url}?ssl_disabled=true".replace("root@", f"{user}:p%40ss@"), tmp_path) == 1


@pytest.mark.parametrize(
    ("key", "value"), [("sslrootcert", "/home/me@corp/ca.pem"), ("application_name", "celery@box:1")]
)
def test_an_at_sign_in_a_known_option_stays_there(key, value):
    assert parse_database_url(f"postgresql://ann:secret@db/shop?{key}={value}").options == {key: value}
