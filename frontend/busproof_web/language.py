"""English and Brazilian Portuguese."""

from functools import cache
from importlib.resources import files
from io import BytesIO

import flask_babel
from babel.messages.mofile import write_mo
from babel.messages.pofile import read_po
from babel.support import NullTranslations, Translations
from flask import Flask, Response, request

LANGUAGES = {"en": "English", "pt-BR": "Português"}
_COOKIE = "lang"
_YEAR_S = 365 * 86_400


def gettext(message: str, **values: object) -> str:
    """Unlike Flask-Babel's, it reads %% as a per cent sign with or without values."""
    return str(flask_babel.gettext(message)) % values


def current() -> str:
    for choice in (request.args.get("lang"), request.cookies.get(_COOKIE)):
        if choice in LANGUAGES:
            return str(choice)
    spoken = (tag[:2].lower() for tag in request.accept_languages.values())
    return next(({"en": "en", "pt": "pt-BR"}[tag] for tag in spoken if tag in ("en", "pt")), "en")


def install(app: Flask) -> None:
    babel = flask_babel.Babel(app, locale_selector=lambda: current().replace("-", "_"))
    babel.domain_instance = _InMemory()
    app.jinja_env.policies["ext.i18n.trimmed"] = True
    app.after_request(_remember)


def _remember(response: Response) -> Response:
    if request.args.get("lang") in LANGUAGES:
        response.set_cookie(_COOKIE, current(), max_age=_YEAR_S, httponly=True, samesite="Lax")
    if response.mimetype == "text/html":
        response.vary.update(("Accept-Language", "Cookie"))
    return response


class _InMemory(flask_babel.Domain):  # type: ignore[misc]
    """Compiles each catalogue on first use, so that no binary file can fall out of date."""

    def get_translations(self) -> NullTranslations:
        return _catalogue(str(flask_babel.get_locale()))


@cache
def _catalogue(locale: str) -> NullTranslations:
    if locale == "en":
        return NullTranslations()
    compiled = BytesIO()
    with files(__package__).joinpath("translations", f"{locale}.po").open("rb") as file:
        write_mo(compiled, read_po(file))
    return Translations(BytesIO(compiled.getvalue()))
