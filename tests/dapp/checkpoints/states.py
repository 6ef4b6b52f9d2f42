"""Save and resume a back-end in memory."""

import io

from busproof.app import App


def saved(app):
    file = io.BytesIO()
    app.save(file.write)
    return file.getvalue()


def resumed(genesis, state):
    app = App(genesis)
    app.resume(io.BytesIO(state).read)
    return app
