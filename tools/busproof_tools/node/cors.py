"""Let any web page call a server, as the real node and anvil do."""

from flask import Flask, Response


def allow_any_origin(application: Flask) -> Flask:
    @application.after_request
    def allow(response: Response) -> Response:
        for subject in ("Origin", "Methods", "Headers"):
            response.headers[f"Access-Control-Allow-{subject}"] = "*"
        return response

    return application
