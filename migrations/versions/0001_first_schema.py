"""First schema"""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


APPEND_ONLY = (
    "activations",
    "audit_entries",
    "calibration_inputs",
    "lab_results",
    "limit_revisions",
    "limits",
    "measurements",
    "products",
    "sensors",
    "thresholds",
)


def upgrade():
    create_tables()
    protect_history()
    op.execute("INSERT INTO generation VALUES (true, 0)")
    # Measured spectra hardly compress, and moving them out of the row doubles the time of an insert.
    op.execute("ALTER TABLE spectra ALTER packed SET STORAGE EXTERNAL, SET (toast_tuple_target = 8160)")


def refuse(table, events, scope="STATEMENT"):
    name = f"{table}_refuse_{events.split()[0].lower()}"
    op.execute(f"CREATE TRIGGER {name} BEFORE {events} ON {table} FOR EACH {scope} EXECUTE FUNCTION refuse_rewrite()")


def protect_history():
    op.execute("""
        CREATE FUNCTION refuse_rewrite() RETURNS trigger LANGUAGE plpgsql AS $$
        BEGIN
            RAISE EXCEPTION 'History cannot be rewritten: % on % is refused', TG_OP, TG_TABLE_NAME
                USING ERRCODE = 'restrict_violation';
        END $$
    """)
    for table in APPEND_ONLY:
        refuse(table, "UPDATE OR DELETE OR TRUNCATE")
    refuse("calibrations", "DELETE OR TRUNCATE")
    refuse("calibrations", "UPDATE", "ROW WHEN (OLD.status <> 'fitting')")
    # Spectra may be deleted, under a retention period, but never changed.
    refuse("spectra", "UPDATE OR TRUNCATE")


def create_tables():
    op.create_table(
        "audit_entries",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column(
            "created_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.Column("actor", sa.Text(), nullable=False),
        sa.Column("key_id", sa.Text(), nullable=True),
        sa.Column("action", sa.Text(), nullable=False),
        sa.Column("subject", sa.Text(), nullable=False),
        sa.Column("reason", sa.Text(), nullable=True),
        sa.Column("details", sa.JSON(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("audit_entries_subject_idx", "audit_entries", ["subject"])
    op.create_table(
        "feed_blocks",
        sa.Column("block", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("earliest", sa.DateTime(timezone=True), nullable=False),
        sa.Column("latest", sa.DateTime(timezone=True), nullable=False),
        sa.PrimaryKeyConstraint("block"),
    )
    op.create_table(
        "generation",
        sa.Column("id", sa.Boolean(), nullable=False),
        sa.Column("number", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_table("job_migrations", sa.Column("name", sa.Text(), nullable=False), sa.PrimaryKeyConstraint("name"))
    op.create_table(
        "measurements",
        sa.Column("position", sa.BigInteger(), sa.Identity(), nullable=False),
        sa.Column("measured_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("received_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column("sensor_id", sa.Uuid(), nullable=False),
        sa.Column("product_id", sa.Uuid(), nullable=False),
        sa.Column("replicates", sa.Integer(), nullable=False),
        sa.Column("verdict", sa.Text(), nullable=False),
        sa.Column("lot", sa.Text(), nullable=True),
        sa.Column("sample", sa.Text(), nullable=True),
        sa.Column("request_id", sa.Text(), nullable=True),
        sa.Column("digest", sa.Text(), nullable=True),
        sa.Column("metadata", sa.JSON(), nullable=True),
        sa.Column("results", sa.JSON(), nullable=False),
        sa.PrimaryKeyConstraint("position"),
        sa.UniqueConstraint("id"),
    )
    op.create_index(
        "measurements_lot_position_idx",
        "measurements",
        ["lot", "position"],
        postgresql_where=sa.text("lot IS NOT NULL"),
    )
    op.create_index("measurements_product_id_position_idx", "measurements", ["product_id", "position"])
    op.create_index(
        "measurements_sample_position_idx",
        "measurements",
        ["sample", "position"],
        postgresql_where=sa.text("sample IS NOT NULL"),
    )
    op.create_index("measurements_sensor_id_position_idx", "measurements", ["sensor_id", "position"])
    op.create_index(
        "measurements_sensor_id_request_id_idx",
        "measurements",
        ["sensor_id", "request_id"],
        unique=True,
        postgresql_where=sa.text("request_id IS NOT NULL"),
    )
    op.create_index("measurements_verdict_position_idx", "measurements", ["verdict", "position"])
    op.create_table(
        "products",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column(
            "created_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("folded_name", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
        sa.UniqueConstraint("folded_name"),
    )
    op.create_table(
        "sensors",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column(
            "created_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("folded_name", sa.Text(), nullable=False),
        sa.Column("axis", sa.JSON(), nullable=True),
        sa.Column("axis_unit", sa.Text(), nullable=True),
        sa.Column("signal", sa.Text(), nullable=True),
        sa.PrimaryKeyConstraint("id"),
        sa.UniqueConstraint("folded_name"),
    )
    op.create_table(
        "spectra",
        sa.Column("position", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("channels", sa.Integer(), nullable=False),
        sa.Column("has_axis", sa.Boolean(), nullable=False),
        sa.Column("packed", sa.LargeBinary(), nullable=False),
        sa.Column("predicted", sa.JSON(), nullable=True),
        sa.PrimaryKeyConstraint("position"),
    )
    op.create_table(
        "analytes",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column(
            "created_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.Column("product_id", sa.Uuid(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("folded_name", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(["product_id"], ["products.id"]),
        sa.PrimaryKeyConstraint("id"),
        sa.UniqueConstraint("product_id", "folded_name"),
    )
    op.create_table(
        "keys",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column(
            "created_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("role", sa.Text(), nullable=False),
        sa.Column("digest", sa.LargeBinary(), nullable=False),
        sa.Column("sensor", sa.Text(), nullable=True),
        sa.Column("expires_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("revoked_at", sa.DateTime(timezone=True), nullable=True),
        sa.ForeignKeyConstraint(["sensor"], ["sensors.folded_name"]),
        sa.PrimaryKeyConstraint("id"),
        sa.UniqueConstraint("digest"),
    )
    op.create_table(
        "calibrations",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column(
            "created_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.Column("analyte_id", sa.Uuid(), nullable=False),
        sa.Column("version", sa.Integer(), nullable=False),
        sa.Column("parent_id", sa.Uuid(), nullable=True),
        sa.Column("created_by", sa.Text(), nullable=False),
        sa.Column("unit", sa.Text(), nullable=False),
        sa.Column("options", sa.JSON(), nullable=False),
        sa.Column("data", sa.JSON(), nullable=False),
        sa.Column("status", sa.Text(), nullable=False),
        sa.Column("progress", sa.Double(), nullable=False),
        sa.Column("warnings", sa.JSON(), nullable=False),
        sa.Column("outcome", sa.JSON(), nullable=True),
        sa.Column("report", sa.JSON(), nullable=True),
        sa.Column("model", sa.Text(), nullable=True),
        sa.ForeignKeyConstraint(["analyte_id"], ["analytes.id"]),
        sa.ForeignKeyConstraint(["parent_id"], ["calibrations.id"]),
        sa.PrimaryKeyConstraint("id"),
        sa.UniqueConstraint("analyte_id", "version"),
    )
    op.create_table(
        "lab_results",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column(
            "created_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.Column("analyte_id", sa.Uuid(), nullable=False),
        sa.Column("measurement_id", sa.Uuid(), nullable=True),
        sa.Column("sample", sa.Text(), nullable=True),
        sa.Column("value", sa.Double(), nullable=False),
        sa.Column("created_by", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(["analyte_id"], ["analytes.id"]),
        sa.ForeignKeyConstraint(["measurement_id"], ["measurements.id"]),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("lab_results_analyte_id_idx", "lab_results", ["analyte_id"])
    op.create_index("lab_results_measurement_id_idx", "lab_results", ["measurement_id"])
    op.create_index("lab_results_sample_idx", "lab_results", ["sample"])
    op.create_table(
        "limits",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column(
            "created_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.Column("analyte_id", sa.Uuid(), nullable=False),
        sa.ForeignKeyConstraint(["analyte_id"], ["analytes.id"]),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("limits_analyte_id_idx", "limits", ["analyte_id"])
    op.create_table(
        "activations",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column(
            "created_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.Column("position", sa.BigInteger(), sa.Identity(), nullable=False),
        sa.Column("analyte_id", sa.Uuid(), nullable=False),
        sa.Column("calibration_id", sa.Uuid(), nullable=False),
        sa.Column("created_by", sa.Text(), nullable=False),
        sa.Column("reason", sa.Text(), nullable=True),
        sa.ForeignKeyConstraint(["analyte_id"], ["analytes.id"]),
        sa.ForeignKeyConstraint(["calibration_id"], ["calibrations.id"]),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("activations_analyte_id_position_idx", "activations", ["analyte_id", "position"])
    op.create_table(
        "calibration_inputs",
        sa.Column("calibration_id", sa.Uuid(), nullable=False),
        sa.Column("data", sa.LargeBinary(), nullable=True),
        sa.Column("validation", sa.LargeBinary(), nullable=True),
        sa.Column("imported_model", sa.Text(), nullable=True),
        sa.ForeignKeyConstraint(["calibration_id"], ["calibrations.id"]),
        sa.PrimaryKeyConstraint("calibration_id"),
    )
    op.create_table(
        "limit_revisions",
        sa.Column("limit_id", sa.Uuid(), nullable=False),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("value", sa.Double(), nullable=False),
        sa.Column("alpha", sa.Double(), nullable=False),
        sa.Column("beta", sa.Double(), nullable=False),
        sa.Column("replicates", sa.Integer(), nullable=False),
        sa.Column("basis", sa.Text(), nullable=False),
        sa.Column("benefit_of_doubt", sa.Text(), nullable=False),
        sa.Column("retired", sa.Boolean(), nullable=False),
        sa.Column("reason", sa.Text(), nullable=True),
        sa.Column("created_by", sa.Text(), nullable=False),
        sa.Column(
            "created_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.ForeignKeyConstraint(["limit_id"], ["limits.id"]),
        sa.PrimaryKeyConstraint("limit_id", "revision"),
    )
    op.create_table(
        "thresholds",
        sa.Column("limit_id", sa.Uuid(), nullable=False),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.Column("calibration_id", sa.Uuid(), nullable=False),
        sa.Column("t", sa.Double(), nullable=False),
        sa.Column("delta", sa.Double(), nullable=False),
        sa.Column("line", sa.JSON(), nullable=False),
        sa.Column("shown", sa.JSON(), nullable=False),
        sa.Column(
            "created_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.ForeignKeyConstraint(["calibration_id"], ["calibrations.id"]),
        sa.ForeignKeyConstraint(["limit_id", "revision"], ["limit_revisions.limit_id", "limit_revisions.revision"]),
        sa.PrimaryKeyConstraint("limit_id", "revision", "calibration_id"),
    )
