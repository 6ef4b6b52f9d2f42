-- `position` is a notice's place in the node's list. A `day` is a date in the city's zone.
CREATE TABLE fact (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
CREATE TABLE notice (position INTEGER PRIMARY KEY, digest BLOB NOT NULL);
CREATE TABLE fine (
    position INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    kind TEXT NOT NULL,
    operator TEXT NOT NULL,
    vehicle TEXT,
    line TEXT,
    trip TEXT,
    service_date TEXT,
    start INTEGER NOT NULL,
    "end" INTEGER NOT NULL,
    amount_cents INTEGER NOT NULL,
    currency TEXT NOT NULL,
    status TEXT NOT NULL
);
CREATE TABLE fine_notice (
    position INTEGER PRIMARY KEY,
    input_index INTEGER,
    notice_index INTEGER,
    block_number INTEGER,
    proven INTEGER NOT NULL DEFAULT 0,
    body BLOB NOT NULL
);
CREATE TABLE status_change (number INTEGER PRIMARY KEY, fine TEXT NOT NULL, body BLOB NOT NULL);
CREATE INDEX status_change_by_fine ON status_change (fine);
CREATE TABLE coverage (
    measure TEXT, name TEXT, day TEXT, count INTEGER NOT NULL,
    PRIMARY KEY (measure, name, day)
) WITHOUT ROWID;
CREATE TABLE punctuality (
    scope TEXT, id TEXT, day TEXT,
    on_time INTEGER NOT NULL, late INTEGER NOT NULL, early INTEGER NOT NULL,
    PRIMARY KEY (scope, id, day)
) WITHOUT ROWID;
CREATE TABLE delivery (
    scope TEXT, id TEXT, day TEXT, not_assessed TEXT,
    planned_m INTEGER NOT NULL, delivered_m INTEGER NOT NULL,
    PRIMARY KEY (scope, id, day, not_assessed)
) WITHOUT ROWID;
CREATE TABLE trust_change (
    vehicle TEXT, time INTEGER, body BLOB NOT NULL,
    PRIMARY KEY (vehicle, time)
);
CREATE TABLE challenge (
    vehicle TEXT, issued INTEGER, nonce TEXT, body BLOB NOT NULL,
    PRIMARY KEY (vehicle, issued, nonce)
);
CREATE TABLE waiver (
    position INTEGER PRIMARY KEY, id TEXT NOT NULL, replaced INTEGER, body BLOB NOT NULL
);
CREATE TABLE timetable (version INTEGER PRIMARY KEY, body BLOB NOT NULL);
-- The operators, lines and vehicles, as notices and inspect replies named them.
CREATE TABLE party (
    scope TEXT, id TEXT,
    name TEXT NOT NULL DEFAULT '', long_name TEXT NOT NULL DEFAULT '', operator TEXT,
    timetable_version INTEGER,
    PRIMARY KEY (scope, id)
) WITHOUT ROWID;
-- Inspect replies. A null body has yet to be asked for; an empty one was refused.
CREATE TABLE reply (query TEXT PRIMARY KEY, body BLOB, asked INTEGER, urgency INTEGER DEFAULT 0);
CREATE INDEX reply_wanted ON reply (urgency) WHERE body IS NULL;
