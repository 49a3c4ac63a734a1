"""The commands for the archive of old measurements."""

import math
from typing import Annotated

import typer

from assayline.core.errors import StartupError
from assayline.server.commands.context import DataDir, maintenance_database, read_settings

commands = typer.Typer()
archive = typer.Typer(
    help="Look after the archive of old measurements. Use the service's settings.", no_args_is_help=True
)
commands.add_typer(archive, name="archive")


def _not_blank(reason: str) -> str:
    if not reason.strip() or not reason.isprintable():
        raise typer.BadParameter("Say in a line of text why you do this.")
    return reason.strip()


Reason = Annotated[str, typer.Option(help="Why you do this, for the audit trail.", callback=_not_blank)]


@archive.command("list")
def list_files(data_dir: DataDir = None) -> None:
    """Print each file's checksum and path, as `sha256sum` does. The totals and any problems go to standard error."""
    from assayline.quality.archive.status import archive_status, recorded_files

    with maintenance_database(data_dir) as database, database.session() as session:
        status, found = archive_status(session), recorded_files(session)
    for file in found:
        typer.echo(f"{file.sha256}  {file.path}")
    totals = f"Files: {status.files}. Measurements: {status.measurements}. Size: {status.size / 2**20:.1f} MB."
    typer.echo(
        "\n".join([f"{totals} The feed is complete after the cursor {status.next}.", *status.problems]), err=True
    )


@archive.command()
def verify(data_dir: DataDir = None) -> None:
    """Read every file, and compare it with its recorded checksum. The exit status is 1 if anything is amiss."""
    from assayline.quality.archive.folder import Folder
    from assayline.quality.archive.policy import folder_of
    from assayline.quality.archive.status import archive_status, file_faults

    folder, faults = Folder(folder_of(read_settings(data_dir))), 0
    folder.require_existing()
    with maintenance_database(data_dir) as database, database.session() as session:
        count = archive_status(session).files
        for fault in file_faults(session, folder):
            typer.echo(fault)
            faults += 1
    if faults:
        raise StartupError(
            f"Files at fault in {folder.path}: {faults}. Bring missing and damaged ones back from a backup."
        )
    typer.echo(f"All files in {folder.path} are as they were recorded. Files: {count}.")


@archive.command()
def run(
    data_dir: DataDir = None,
    trust_clock: Annotated[bool, typer.Option("--trust-clock", help="Accept the date, even if it has jumped.")] = False,
) -> None:
    """Archive now what has passed its age. The worker does this every hour. Run it as the service's user."""
    from assayline.quality.archive.lock import archive_lock
    from assayline.quality.archive.policy import Policy

    policy = Policy.of(read_settings(data_dir))

    from assayline.quality.archive.mover import move_old_measurements

    with maintenance_database(data_dir) as database, archive_lock(database), database.session() as session:
        outcome = move_old_measurements(session, policy, math.inf, trust_clock)
    typer.echo(f"Measurements archived: {outcome.measurements}.")
    if outcome.problems:
        raise StartupError(" ".join(outcome.problems))


@archive.command()
def use_folder(reason: Reason, data_dir: DataDir = None) -> None:
    """Go on in the folder that the settings name, although earlier files are elsewhere, damaged or lost."""
    from assayline.auth.callers import COMMAND_LINE
    from assayline.quality.archive import repairs
    from assayline.quality.archive.folder import Folder
    from assayline.quality.archive.lock import archive_lock
    from assayline.quality.archive.policy import folder_of

    folder = Folder(folder_of(read_settings(data_dir)))
    with maintenance_database(data_dir) as database, archive_lock(database), database.session() as session:
        missing = repairs.use_folder(session, COMMAND_LINE, folder, reason)
    typer.echo(f"The archive goes on in {folder.path}. Earlier files that are not there: {missing}.")


@archive.command()
def forget_mqtt(reason: Reason, data_dir: DataDir = None) -> None:
    """Stop waiting for MQTT, once it is turned off. The decisions that it has not published are never published."""
    from assayline.auth.callers import COMMAND_LINE
    from assayline.quality.archive import repairs

    if read_settings(data_dir).mqtt_url is not None:
        raise StartupError("ASSAYLINE_MQTT_URL is still set. Repair the connection, or first turn MQTT off everywhere.")
    with maintenance_database(data_dir) as database, database.session() as session:
        repairs.forget_mqtt(session, COMMAND_LINE, reason)
    typer.echo("The archive no longer waits for MQTT.")
