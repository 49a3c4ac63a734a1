"""The archive of old measurements, and spectra that are stored in the width in which they were sent"""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"

TIME = sa.DateTime(timezone=True)


def required(name, kind, **more):
    return sa.Column(name, kind, nullable=False, **more)


def create_tables():
    op.create_table(
        "archive_files",
        required("last_position", sa.BigInteger(), primary_key=True, autoincrement=False),
        required("first_position", sa.BigInteger()),
        required("path", sa.Text(), unique=True),
        required("measurements", sa.Integer()),
        required("size", sa.BigInteger()),
        required("sha256", sa.Text()),
        required("earliest", TIME),
        required("latest", TIME),
        required("lowest_id", sa.Uuid()),
        required("highest_id", sa.Uuid()),
        required("created_at", TIME, server_default=sa.text("clock_timestamp()")),
    )
    op.create_index("archive_files_latest_idx", "archive_files", ["latest"])
    op.create_table(
        "archived_lots",
        required("lot", sa.Text(), primary_key=True),
        sa.Column("product_id", sa.Uuid(), sa.ForeignKey("products.id"), primary_key=True),
        required("last_position", sa.BigInteger()),
        required("tally", sa.JSON()),
        required("late_measurements", sa.BigInteger()),
        sa.Column("last_late_at", TIME),
    )
    op.create_table("archived_requests", required("key", sa.Uuid(), primary_key=True), required("seen_on", sa.Date()))
    op.create_table(
        "archive_state",
        required("id", sa.Boolean(), primary_key=True),
        required("installation", sa.Uuid()),
        required("clock", TIME),
        required("checked_at", TIME),
        required("problems", sa.JSON()),
        required("dropped_until", sa.BigInteger()),
        required("excused_until", sa.BigInteger()),
        required("swept_until", sa.BigInteger()),
        required("swept_at", TIME),
    )


def guard_deletions():
    """A transaction may delete measurements only after it has named a recorded file, and only that file's."""
    op.execute("""
        CREATE FUNCTION refuse_unarchived() RETURNS trigger LANGUAGE plpgsql AS $$
        DECLARE
            file archive_files;
        BEGIN
            SELECT * INTO file FROM archive_files WHERE path = current_setting('assayline.archive_file', true);
            IF FOUND THEN
                IF TG_WHEN = 'BEFORE' THEN
                    RETURN NULL;
                ELSIF NOT EXISTS (
                    SELECT FROM deleted WHERE position NOT BETWEEN file.first_position AND file.last_position
                ) THEN
                    RETURN NULL;
                END IF;
            END IF;
            RAISE EXCEPTION 'History cannot be rewritten: % on % is refused', TG_OP, TG_TABLE_NAME
                USING ERRCODE = 'restrict_violation';
        END $$
    """)
    op.execute("DROP TRIGGER measurements_refuse_update ON measurements")
    for table, name, when, function in (
        ("measurements", "refuse_update", "BEFORE UPDATE OR TRUNCATE ON {}", "refuse_rewrite"),
        ("measurements", "refuse_delete", "BEFORE DELETE ON {}", "refuse_unarchived"),
        ("measurements", "check_delete", "AFTER DELETE ON {} REFERENCING OLD TABLE AS deleted", "refuse_unarchived"),
        ("archive_files", "refuse_update", "BEFORE UPDATE OR DELETE OR TRUNCATE ON {}", "refuse_rewrite"),
        ("archived_lots", "refuse_delete", "BEFORE DELETE OR TRUNCATE ON {}", "refuse_rewrite"),
    ):
        op.execute(
            f"CREATE TRIGGER {table}_{name} {when.format(table)} FOR EACH STATEMENT EXECUTE FUNCTION {function}()"
        )


def upgrade():
    op.add_column("spectra", sa.Column("value_bytes", sa.SmallInteger(), nullable=True))
    create_tables()
    guard_deletions()
    # By default, the space of deleted rows is used again only once they are a fifth of the table.
    for table in ("measurements", "spectra"):
        op.execute(f"ALTER TABLE {table} SET (autovacuum_vacuum_scale_factor = 0.05)")
