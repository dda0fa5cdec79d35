-- Times are Unix milliseconds.
CREATE TABLE messages (
    position INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    -- 'main' or 'gate'. NULL once deleted: the row stays, so that a resend is not stored again.
    box TEXT,
    -- 'pending', 'accepted' or 'rejected', and whether the gateway has confirmed hearing it.
    status TEXT NOT NULL,
    confirmed INTEGER NOT NULL DEFAULT 0,
    -- The box whose directory has the file. It trails `box` until the file has been moved.
    filed_in TEXT,
    received_at INTEGER NOT NULL,
    sender TEXT NOT NULL DEFAULT '',
    author TEXT NOT NULL DEFAULT '',
    recipient TEXT NOT NULL DEFAULT '',
    subject TEXT NOT NULL DEFAULT '',
    authenticated INTEGER NOT NULL DEFAULT 0,
    content_type TEXT,
    message_type TEXT,
    message_id TEXT,
    in_reply_to TEXT,
    ancestors TEXT,
    payment TEXT
);
CREATE INDEX messages_by_box ON messages (box, position);
CREATE INDEX messages_unconfirmed ON messages (position) WHERE NOT confirmed;
CREATE INDEX messages_misfiled ON messages (position) WHERE filed_in IS NOT box;

CREATE TABLE whitelist (
    id TEXT PRIMARY KEY,
    kind TEXT NOT NULL,
    value TEXT NOT NULL,
    discount INTEGER NOT NULL,
    blocked INTEGER NOT NULL,
    created_at INTEGER NOT NULL,
    UNIQUE (kind, value)
);
