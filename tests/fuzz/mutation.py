"""Change JSON and leave it JSON. Its parser is compiled, so coverage gives no hints through it."""

import json

_NUMBERS = [0, 1, -1, 2, 20, 30, 59, 60, 64, 100, 200, 600, 1000, 2000, 3600, 86_400, 172_800]
_NUMBERS += [sign * limit for sign in (1, -1) for limit in (9, 90_00000, 180_00000, 360_00000)]
_NUMBERS += [2**bits + step for bits in (15, 20, 31, 32, 36, 63) for step in (-1, 0)] + [10**12]
_TEXTS = ["", "a", "\x00", "é" * 120, "%2F/", "\ud800", "paper", "binary", "two", "fixed", "phone"]
_OTHERS = [None, True, False, 1.5, [], {}, [[1, 3], [-3, 1]], [[1] * 5] * 5, [[9] * 7] * 7]


def mutate_json(data, rng):
    """The changed document, or None if `data` is not one."""
    try:
        top = [json.loads(data)]
    except (ValueError, RecursionError):
        return None
    for _ in range(rng.choice((1, 1, 2, 5))):
        places = _places(top)
        holder, key = rng.choice(places)
        value, draw = holder[key], rng.random()
        if draw < 0.08 and holder is not top:
            del holder[key]
        elif draw < 0.16 and isinstance(holder, list):
            holder.insert(key, json.loads(json.dumps(value)))
        elif draw < 0.24:
            holder[key] = json.loads(json.dumps(rng.choice(_OTHERS)))
        elif isinstance(value, bool):
            holder[key] = not value
        elif isinstance(value, int):
            holder[key] = rng.choice(
                (rng.choice(_NUMBERS), value + rng.randint(-99, 99), value * 9)
            )
        elif isinstance(value, str):
            known = [h[k] for h, k in places if isinstance(h[k], str)]
            holder[key] = rng.choice(rng.choice((_TEXTS, known)))
        elif isinstance(value, list):
            del value[rng.randint(0, len(value)) :]
    return json.dumps(top[0], separators=(",", ":")).encode()


def _places(top):
    places, waiting = [], [top]
    while waiting:
        holder = waiting.pop()
        for key in range(len(holder)) if isinstance(holder, list) else holder:
            places.append((holder, key))
            if isinstance(holder[key], list | dict):
                waiting.append(holder[key])
    return places
