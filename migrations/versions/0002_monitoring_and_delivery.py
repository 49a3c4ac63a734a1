"""Monitoring and delivery"""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


APPEND_ONLY = (
    "acknowledgements",
    "alarms",
    "correction_activations",
    "corrections",
    "alarm_events",
    "monitoring_settings",
    "refits",
)


def upgrade():
    change_tables()
    for table in APPEND_ONLY:
        op.execute(
            f"CREATE TRIGGER {table}_refuse_update BEFORE UPDATE OR DELETE OR TRUNCATE ON {table} "
            "FOR EACH STATEMENT EXECUTE FUNCTION refuse_rewrite()"
        )


def record():
    now = sa.text("clock_timestamp()")
    return sa.Column("id", sa.Uuid(), nullable=False), sa.Column(
        "created_at", sa.DateTime(timezone=True), server_default=now, nullable=False
    )


def change_tables():
    op.create_table(
        "alarm_events",
        *record(),
        sa.Column("position", sa.BigInteger(), sa.Identity(), nullable=False),
        sa.Column("type", sa.Text(), nullable=False),
        sa.Column("alarm_id", sa.Uuid(), nullable=False),
        sa.Column("product", sa.Text(), nullable=False),
        sa.Column("sensor", sa.Text(), nullable=False),
        sa.Column("analyte", sa.Text(), nullable=True),
        sa.Column("level", sa.Text(), nullable=False),
        sa.Column("message", sa.Text(), nullable=False),
        sa.Column("measurement_id", sa.Uuid(), nullable=True),
        sa.PrimaryKeyConstraint("id"),
        sa.UniqueConstraint("position"),
    )
    op.create_table(
        "cursors",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("position", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("name"),
    )
    op.create_table(
        "studies",
        *record(),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("title", sa.Text(), nullable=True),
        sa.Column("status", sa.Text(), nullable=False),
        sa.Column("options", sa.JSON(), nullable=False),
        sa.Column("downloads", sa.JSON(), nullable=False),
        sa.Column("warnings", sa.JSON(), nullable=False),
        sa.Column("error", sa.Text(), nullable=True),
        sa.Column("result", sa.JSON(), nullable=False),
        sa.Column("created_by", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_table(
        "webhooks",
        *record(),
        sa.Column("url", sa.Text(), nullable=False),
        sa.Column("secret", sa.Text(), nullable=False),
        sa.Column("events", sa.JSON(), nullable=False),
        sa.Column("product", sa.Text(), nullable=True),
        sa.Column("sensor", sa.Text(), nullable=True),
        sa.Column("created_by", sa.Text(), nullable=False),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.Column("disabled", sa.Boolean(), nullable=False),
        sa.Column("decisions_after", sa.BigInteger(), nullable=False),
        sa.Column("alarms_after", sa.BigInteger(), nullable=False),
        sa.Column("delivered", sa.BigInteger(), nullable=False),
        sa.Column("last_delivered_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("failures", sa.Integer(), nullable=False),
        sa.Column("last_error", sa.Text(), nullable=True),
        sa.Column("next_attempt_at", sa.DateTime(timezone=True), nullable=True),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_table(
        "line_alarm_rules",
        sa.Column("product_id", sa.Uuid(), nullable=False),
        sa.Column("raise_at", sa.Integer(), nullable=False),
        sa.Column("of_last", sa.Integer(), nullable=False),
        sa.Column("clear_at", sa.Integer(), nullable=False),
        sa.ForeignKeyConstraint(["product_id"], ["products.id"]),
        sa.PrimaryKeyConstraint("product_id"),
    )
    op.create_table(
        "line_states",
        sa.Column("product_id", sa.Uuid(), nullable=False),
        sa.Column("sensor_id", sa.Uuid(), nullable=False),
        sa.Column("window", sa.Text(), nullable=False),
        sa.Column("alarm_id", sa.Uuid(), nullable=True),
        sa.Column("raised_at", sa.DateTime(timezone=True), nullable=True),
        sa.ForeignKeyConstraint(["product_id"], ["products.id"]),
        sa.ForeignKeyConstraint(["sensor_id"], ["sensors.id"]),
        sa.PrimaryKeyConstraint("product_id", "sensor_id"),
    )
    op.create_table(
        "lots",
        *record(),
        sa.Column("product_id", sa.Uuid(), nullable=False),
        sa.Column("lot", sa.Text(), nullable=False),
        sa.Column("tally", sa.JSON(), nullable=False),
        sa.ForeignKeyConstraint(["product_id"], ["products.id"]),
        sa.PrimaryKeyConstraint("id"),
        sa.UniqueConstraint("lot", "product_id"),
    )
    op.create_index("lots_product_id_id_idx", "lots", ["product_id", "id"])
    op.create_table(
        "parked_events",
        sa.Column("webhook_id", sa.Uuid(), nullable=False),
        sa.Column("event_id", sa.Uuid(), nullable=False),
        sa.Column("feed", sa.Text(), nullable=False),
        sa.Column("position", sa.BigInteger(), nullable=False),
        sa.Column("attempts", sa.Integer(), nullable=False),
        sa.Column("last_error", sa.Text(), nullable=True),
        sa.Column("next_attempt_at", sa.DateTime(timezone=True), nullable=False),
        sa.ForeignKeyConstraint(["webhook_id"], ["webhooks.id"], ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("webhook_id", "event_id"),
    )
    op.create_table(
        "study_arrays",
        sa.Column("study_id", sa.Uuid(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(["study_id"], ["studies.id"]),
        sa.PrimaryKeyConstraint("study_id", "name"),
    )
    op.create_table(
        "trend_steps",
        sa.Column("sensor_id", sa.Uuid(), nullable=False),
        sa.Column("product_id", sa.Uuid(), nullable=False),
        sa.Column("seconds", sa.Integer(), nullable=False),
        sa.Column("start", sa.DateTime(timezone=True), nullable=False),
        sa.Column("analyte", sa.Text(), nullable=False),
        sa.Column("decided", sa.Integer(), nullable=False),
        sa.Column("total", sa.Double(), nullable=False),
        sa.Column("lowest", sa.Double(), nullable=True),
        sa.Column("highest", sa.Double(), nullable=True),
        sa.Column("non_compliant", sa.Integer(), nullable=False),
        sa.Column("lowest_non_compliant", sa.Double(), nullable=True),
        sa.Column("highest_non_compliant", sa.Double(), nullable=True),
        sa.Column("indeterminate", sa.Integer(), nullable=False),
        sa.ForeignKeyConstraint(["product_id"], ["products.id"]),
        sa.ForeignKeyConstraint(["sensor_id"], ["sensors.id"]),
        sa.PrimaryKeyConstraint("sensor_id", "product_id", "seconds", "start", "analyte"),
    )
    op.create_index("trend_steps_seconds_start_idx", "trend_steps", ["seconds", "start"])
    op.create_table(
        "alarms",
        *record(),
        sa.Column("control", sa.Text(), nullable=True),
        sa.Column("rule", sa.Text(), nullable=False),
        sa.Column("level", sa.Text(), nullable=False),
        sa.Column("measurement_id", sa.Uuid(), nullable=False),
        sa.Column("message", sa.Text(), nullable=False),
        sa.Column("position", sa.BigInteger(), sa.Identity(), nullable=False),
        sa.Column("analyte_id", sa.Uuid(), nullable=False),
        sa.Column("sensor_id", sa.Uuid(), nullable=False),
        sa.ForeignKeyConstraint(["analyte_id"], ["analytes.id"]),
        sa.ForeignKeyConstraint(["sensor_id"], ["sensors.id"]),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("alarms_analyte_id_sensor_id_idx", "alarms", ["analyte_id", "sensor_id"])
    op.create_index("alarms_position_idx", "alarms", ["position"])
    op.create_table(
        "monitoring_settings",
        *record(),
        sa.Column("position", sa.BigInteger(), sa.Identity(), nullable=False),
        sa.Column("analyte_id", sa.Uuid(), nullable=False),
        sa.Column("on_action_alarm", sa.Text(), nullable=False),
        sa.Column("running_results", sa.Integer(), nullable=False),
        sa.Column("created_by", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(["analyte_id"], ["analytes.id"]),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("monitoring_settings_analyte_id_idx", "monitoring_settings", ["analyte_id"])
    op.create_table(
        "sign_ins",
        sa.Column("digest", sa.LargeBinary(), nullable=False),
        sa.Column("key_id", sa.Uuid(), nullable=False),
        sa.Column("seen_at", sa.DateTime(timezone=True), nullable=False),
        sa.ForeignKeyConstraint(["key_id"], ["keys.id"]),
        sa.PrimaryKeyConstraint("digest"),
    )
    op.create_table(
        "acknowledgements",
        sa.Column("alarm_id", sa.Uuid(), nullable=False),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.Column("created_by", sa.Text(), nullable=False),
        sa.Column(
            "created_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.ForeignKeyConstraint(["alarm_id"], ["alarms.id"]),
        sa.PrimaryKeyConstraint("alarm_id"),
    )
    op.create_table(
        "corrections",
        *record(),
        sa.Column("calibration_id", sa.Uuid(), nullable=False),
        sa.Column("version", sa.Integer(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("transfer_id", sa.Uuid(), nullable=True),
        sa.Column("line", sa.JSON(), nullable=False),
        sa.Column("evidence", sa.JSON(), nullable=False),
        sa.Column("document", sa.Text(), nullable=False),
        sa.Column("reason", sa.Text(), nullable=True),
        sa.Column("created_by", sa.Text(), nullable=False),
        sa.Column("position", sa.BigInteger(), sa.Identity(), nullable=False),
        sa.Column("analyte_id", sa.Uuid(), nullable=False),
        sa.Column("sensor_id", sa.Uuid(), nullable=False),
        sa.ForeignKeyConstraint(["analyte_id"], ["analytes.id"]),
        sa.ForeignKeyConstraint(["calibration_id"], ["calibrations.id"]),
        sa.ForeignKeyConstraint(["sensor_id"], ["sensors.id"]),
        sa.PrimaryKeyConstraint("id"),
        sa.UniqueConstraint("analyte_id", "sensor_id", "version"),
    )
    op.create_table(
        "replays",
        *record(),
        sa.Column("calibration_id", sa.Uuid(), nullable=False),
        sa.Column("request", sa.JSON(), nullable=False),
        sa.Column("head", sa.BigInteger(), nullable=False),
        sa.Column("status", sa.Text(), nullable=False),
        sa.Column("progress", sa.Double(), nullable=False),
        sa.Column("report", sa.JSON(), nullable=True),
        sa.Column("error", sa.Text(), nullable=True),
        sa.Column("created_by", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(["calibration_id"], ["calibrations.id"]),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("replays_calibration_id_idx", "replays", ["calibration_id"])
    op.create_table(
        "correction_activations",
        *record(),
        sa.Column("calibration_id", sa.Uuid(), nullable=False),
        sa.Column("correction_id", sa.Uuid(), nullable=True),
        sa.Column("reason", sa.Text(), nullable=True),
        sa.Column("created_by", sa.Text(), nullable=False),
        sa.Column("position", sa.BigInteger(), sa.Identity(), nullable=False),
        sa.Column("analyte_id", sa.Uuid(), nullable=False),
        sa.Column("sensor_id", sa.Uuid(), nullable=False),
        sa.ForeignKeyConstraint(["analyte_id"], ["analytes.id"]),
        sa.ForeignKeyConstraint(["calibration_id"], ["calibrations.id"]),
        sa.ForeignKeyConstraint(["correction_id"], ["corrections.id"]),
        sa.ForeignKeyConstraint(["sensor_id"], ["sensors.id"]),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index(
        "correction_activations_analyte_id_sensor_id_position_idx",
        "correction_activations",
        ["analyte_id", "sensor_id", "position"],
    )
    op.create_table(
        "refits",
        *record(),
        sa.Column("calibration_id", sa.Uuid(), nullable=False),
        sa.Column("correction_id", sa.Uuid(), nullable=True),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("line", sa.JSON(), nullable=True),
        sa.Column("note", sa.Text(), nullable=False),
        sa.Column("lab_result_ids", sa.JSON(), nullable=False),
        sa.Column("position", sa.BigInteger(), sa.Identity(), nullable=False),
        sa.Column("analyte_id", sa.Uuid(), nullable=False),
        sa.Column("sensor_id", sa.Uuid(), nullable=False),
        sa.ForeignKeyConstraint(["analyte_id"], ["analytes.id"]),
        sa.ForeignKeyConstraint(["calibration_id"], ["calibrations.id"]),
        sa.ForeignKeyConstraint(["correction_id"], ["corrections.id"]),
        sa.ForeignKeyConstraint(["sensor_id"], ["sensors.id"]),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index(
        "refits_calibration_id_sensor_id_position_idx", "refits", ["calibration_id", "sensor_id", "position"]
    )
    op.add_column("lab_results", sa.Column("supersedes_id", sa.Uuid(), nullable=True))
    op.add_column("lab_results", sa.Column("withdrawn", sa.Boolean(), server_default=sa.text("false"), nullable=False))
    op.add_column("lab_results", sa.Column("reason", sa.Text(), nullable=True))
    op.create_index("lab_results_supersedes_id_idx", "lab_results", ["supersedes_id"])
    op.create_foreign_key("lab_results_supersedes_id_fkey", "lab_results", "lab_results", ["supersedes_id"], ["id"])
    op.add_column("measurements", sa.Column("control", sa.Text(), nullable=True))
    op.create_index(
        "measurements_control_position_idx",
        "measurements",
        ["control", "position"],
        postgresql_where=sa.text("control IS NOT NULL"),
    )
    op.add_column("spectra", sa.Column("signal", sa.Text(), nullable=True))
    op.add_column("spectra", sa.Column("axis_unit", sa.Text(), nullable=True))
