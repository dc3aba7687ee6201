import types

import pytest

from dopplernet.deploy.fleet.passwords import VARIABLE, PasswordError, Passwords


def at_a_terminal(monkeypatch, *answers):
    prompts, answers = [], iter(answers)
    monkeypatch.delenv(VARIABLE, raising=False)
    monkeypatch.setattr("sys.stdin", types.SimpleNamespace(isatty=lambda: True))
    monkeypatch.setattr("getpass.getpass", lambda prompt: prompts.append(prompt) or next(answers))
    return Passwords(), prompts


def test_only_a_slip_or_a_host_with_another_password_is_asked_about_again(monkeypatch):
    passwords, prompts = at_a_terminal(monkeypatch, "slip", "common", "other")
    for host, own in {"a": "common", "b": "common", "c": "other", "d": "common", "e": "other"}.items():
        assert passwords.find(host, own.__eq__) == own
    assert [prompt.split()[0] for prompt in prompts] == ["sudo", "a", "c"]


def test_a_wrong_password_without_a_terminal_is_named(monkeypatch):
    monkeypatch.setenv(VARIABLE, "wrong")
    with pytest.raises(PasswordError, match="refuses the password"):
        Passwords().find("a", "right".__eq__)
