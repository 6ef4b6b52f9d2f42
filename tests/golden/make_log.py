"""`python -m tests.golden.make_log`: rewrite the golden log's notices, after a deliberate change.

The inputs stay as they are, since later releases must keep reading them. They are made again, by
the simulator, only if their file has been deleted.
"""

import io
import lzma
from pathlib import Path

from busproof.replay import replay
from busproof.wire import log
from busproof_tools.sim.scenario import Scenario
from machine.story import tell

FOLDER = Path(__file__).parent / "inputs-v1"
INPUTS, NOTICES = FOLDER / "inputs.jsonl.xz", FOLDER / "notices.jsonl"


def read_inputs():
    return lzma.decompress(INPUTS.read_bytes())


def replayed():
    out = io.BytesIO()
    replay(io.BytesIO(read_inputs()), out)
    return out.getvalue()


def _main():
    if not INPUTS.exists():
        scenario = Scenario(vehicles=24, minutes=50, witnesses=16, seed=0)
        lines = map(log.input_line, tell(scenario, "0x" + "aa" * 20))
        FOLDER.mkdir(exist_ok=True)
        INPUTS.write_bytes(lzma.compress(log.header_line(scenario.genesis) + b"".join(lines)))
    NOTICES.write_bytes(replayed())
    print(f"Wrote {len(NOTICES.read_bytes().splitlines())} notices to {NOTICES}")


if __name__ == "__main__":
    _main()
