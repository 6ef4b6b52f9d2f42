-- What version 2 adds to schema.sql. A `day` here is a service date.
-- The last second for an appeal, or for a ruling.
ALTER TABLE fine ADD COLUMN deadline INTEGER NOT NULL DEFAULT 0;
UPDATE fine SET deadline = coalesce(
    (SELECT json_extract(CAST(body AS TEXT), '$.deadline') FROM status_change WHERE fine = fine.id),
    (SELECT json_extract(CAST(body AS TEXT), '$.appeal_until') FROM fine_notice
        WHERE position = fine.position)
) WHERE status IN ('open', 'appealed');
-- Around the places of each fine that a waiver could still cancel.
CREATE TABLE fine_box (position INTEGER PRIMARY KEY, south, north, west, east);
CREATE TABLE rules (version INTEGER PRIMARY KEY, effective_from INTEGER, body BLOB NOT NULL);
-- The vehicles and fixed witnesses that are not revoked.
CREATE TABLE device (number INTEGER PRIMARY KEY, id TEXT, kind TEXT, operator TEXT, lat_e5, lon_e5);

CREATE TABLE plan_day (
    version INTEGER, day TEXT, start INTEGER NOT NULL, services TEXT NOT NULL,
    PRIMARY KEY (version, day)
);
CREATE TABLE plan_trip (
    version INTEGER, position INTEGER, id TEXT NOT NULL,
    pattern INTEGER, service INTEGER, timing INTEGER, start_s INTEGER, frequencies BLOB,
    PRIMARY KEY (version, position)
) WITHOUT ROWID;
CREATE INDEX plan_trip_by_service ON plan_trip (version, service, pattern, start_s);
CREATE TABLE plan_timing (version INTEGER, position INTEGER, body BLOB, PRIMARY KEY (version, position));

CREATE TABLE run (day TEXT, line TEXT, vehicle TEXT, version INTEGER, body BLOB NOT NULL);
CREATE INDEX run_by_line ON run (day, line);
CREATE INDEX run_by_vehicle ON run (day, vehicle);
-- `hour` is the time at which that hour of the city's clock began.
CREATE TABLE run_hour (
    day TEXT, line TEXT, hour INTEGER, runs INTEGER, on_time INTEGER, late INTEGER, early INTEGER,
    PRIMARY KEY (day, line, hour)
) WITHOUT ROWID;
CREATE TABLE detour (day TEXT, line TEXT, body BLOB NOT NULL);
CREATE INDEX detour_by_line ON detour (day, line);

CREATE TABLE proof (day TEXT, line TEXT, body BLOB NOT NULL);
CREATE INDEX proof_by_line ON proof (day, line);
-- Sums of the proofs. An empty statement, line or day stands for all.
CREATE TABLE tally (
    statement TEXT, line TEXT, day TEXT, operator TEXT, body BLOB NOT NULL,
    PRIMARY KEY (statement, line, day)
);
CREATE INDEX tally_by_line ON tally (line, day);
CREATE TABLE statement (
    id TEXT PRIMARY KEY, operator TEXT, first_day TEXT, last_day TEXT, body BLOB NOT NULL
);
-- What stands of a statement's deduction: the rest under its own id, and each part appealed apart.
CREATE TABLE deduction (
    id TEXT PRIMARY KEY, statement TEXT NOT NULL, subject TEXT, operator TEXT,
    amount_cents INTEGER, currency TEXT, status TEXT, deadline INTEGER
);
CREATE INDEX deduction_by_statement ON deduction (statement);
CREATE INDEX deduction_by_deadline ON deduction (status, deadline);

-- The notices that version 1 held are read once more, for these tables alone.
INSERT INTO fact SELECT 'reread_until', max(position) + 1 FROM notice GROUP BY '';
