"""A back-end that does what each payload says. Its notices show every input that it has kept."""

import http.client
import json
import os
import sys
import time
from urllib.parse import urlsplit

COMMAND = (sys.executable, "-S", __file__)


def post(path, **body):
    connection = http.client.HTTPConnection(urlsplit(os.environ["ROLLUP_HTTP_SERVER_URL"]).netloc)
    connection.request("POST", path, json.dumps(body))
    response = connection.getresponse()
    return response.status, response.read()


def emit(path, text, **fields):
    return post(path, payload="0x" + text.encode().hex(), **fields)[0]


def advance(words, kept):
    kept.append(words[0])
    match words:
        case ["notices", count]:
            for number in range(int(count)):
                emit("/notice", str(number))
        case ["large", count]:
            for _ in range(int(count)):
                emit("/notice", "x" * 1_000_000)
        case ["refused"]:
            assert emit("/voucher", "", destination="0x") == 400
            return "reject"
        case ["voucher", destination]:
            emit("/voucher", "", destination=destination)
        case ["reject"]:
            kept.pop()
            emit("/notice", "dropped")
            emit("/report", "kept")
            return "reject"
        case ["exception"]:
            emit("/report", "last words")
            emit("/exception", "failed")
        case ["exit"]:
            emit("/notice", "dropped")
            sys.exit(3)
        case ["hang"]:
            time.sleep(600)
        case ["pid"]:
            emit("/notice", str(os.getpid()))
        case _:
            emit("/notice", " ".join(kept))
    return "accept"


def main():
    status, kept = "accept", []
    while True:
        code, body = post("/finish", status=status)
        if code == 202:
            continue
        request = json.loads(body)
        text = bytes.fromhex(request["data"]["payload"][2:]).decode()
        if request["request_type"] == "advance_state":
            status = advance(text.split(), kept)
        else:
            for report in (text, " ".join(kept), str(emit("/notice", "not allowed"))):
                emit("/report", report)
            status = "reject" if text == "reject" else "accept"


if __name__ == "__main__":
    main()
